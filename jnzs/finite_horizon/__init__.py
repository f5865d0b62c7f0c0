"""Games that end at a given time."""
