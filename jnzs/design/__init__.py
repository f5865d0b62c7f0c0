"""Choosing costs: tuning, inverse games and cooperation."""
