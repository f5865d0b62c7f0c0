"""Nonlinear games in discrete time, by iterating on linear-quadratic approximations along a path."""
