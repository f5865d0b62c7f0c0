"""Run the closed loop."""
