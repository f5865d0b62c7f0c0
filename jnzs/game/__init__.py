"""The stacked game: its equations, scaling and validation."""
