"""Solvers, each of which arranges masters and grids into a method."""
