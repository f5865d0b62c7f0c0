"""Controllers from measured outputs to inputs, for a plant that was identified from a log."""
