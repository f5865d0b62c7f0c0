"""Games in which each player commits to its input signal at the start."""
