"""Filters over any model, sensor errors, the GLR bank, and the choice between causes."""
