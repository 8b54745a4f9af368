"""The host in service. See docs/operating.md."""
