"""The one-period portfolios that any new strategy has to beat."""
