"""The simulated water networks."""
