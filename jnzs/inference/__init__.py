"""Error bars on gains found from noisy data."""
