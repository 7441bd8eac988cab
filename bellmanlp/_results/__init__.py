"""What comes back: solutions, simulations, archives, their tables and their checks."""
