"""Junctions, links and fluids: how they are joined, their steady state, and one step in time."""
