"""The `linewalker` command."""
