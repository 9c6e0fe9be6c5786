"""Strategies that plan on a scenario tree."""
