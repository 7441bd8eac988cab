"""Plans: each arranges masters and grids into a way to solve."""
