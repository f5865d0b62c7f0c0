"""Players who minimise a weighted sum of their costs."""
