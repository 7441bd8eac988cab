"""The methods that users choose, each of which becomes a `Solver`."""
