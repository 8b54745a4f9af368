"""Reads and writes logs. See docs/logs.md."""
