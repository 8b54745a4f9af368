"""One simulated network, for every plant that has pipes. It shares no equation with a diagnosis."""
