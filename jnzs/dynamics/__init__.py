"""Observers and simulation."""
