"""Random ensembles of games."""
