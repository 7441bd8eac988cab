"""A policy's Markov chain: its value, its distributions and its occupancy."""
