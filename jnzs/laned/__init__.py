"""Kernels with a layout argument, for the modules that have not yet moved to `numerics` and `game`."""
