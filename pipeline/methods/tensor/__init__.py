"""Splines over any number of states, fitted on samples and certified by a pass over all."""
