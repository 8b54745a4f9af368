"""The harness: simulated plants, scenarios, and nodes run as programs."""
