"""Each player's observer under noise."""
