"""From logs and experiments to conditioned data matrices."""
