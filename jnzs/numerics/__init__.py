"""Matrix equations, and how a batch is run. Nothing here knows of games."""
