"""Game files, logs, saved solutions and ensembles on disk."""
