"""The node's firmware. Only the modules in `boards` know what it runs on."""
