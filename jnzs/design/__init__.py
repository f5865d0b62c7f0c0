"""Design with solutions: cooperation, cost tuning and inverse games."""
