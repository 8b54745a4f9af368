"""A feed system through a whole run, by the flows that its pressure drops imply."""
