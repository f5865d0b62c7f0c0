"""Problem types: model, costs, noise, solution, and their validation."""
