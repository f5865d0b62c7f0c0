"""Matrix kernels that run on any JAX backend. This layer knows nothing of games."""
