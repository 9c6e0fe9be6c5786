"""The batch solver, and the trading rules that models share."""
