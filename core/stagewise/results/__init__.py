"""Metrics, verdicts, the run folder and its report."""
