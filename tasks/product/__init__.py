"""The problem form whose states and choices are products of grids, ruled by functions."""
