"""Ensembles of random games: drawn on the device, and solved in chunks."""
