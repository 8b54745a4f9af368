"""Whether a shut section holds its pressure. See docs/checks.md."""
