"""Many solves into one archive."""
