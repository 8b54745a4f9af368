"""The simulated isothermal line."""
