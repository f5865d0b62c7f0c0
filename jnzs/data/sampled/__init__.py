"""From sampled logs to data matrices."""
