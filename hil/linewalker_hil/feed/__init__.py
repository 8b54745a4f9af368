"""The simulated manifold."""
