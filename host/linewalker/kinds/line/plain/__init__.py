"""Checks that need no model and almost no calibration. See docs/checks.md."""
