"""Designs plans: integer programs for the node's engines, with their proofs. See docs/plans.md."""
