"""Field conditions on the network plant, and how the whole diagnosis fares under each."""
