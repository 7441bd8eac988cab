"""The problem form with one state, chosen from a grid, under a Markov shock."""
