"""How far gains that come from noisy data can be trusted."""
