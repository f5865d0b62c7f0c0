"""Game files, logs and saved solutions."""
