"""Compiled array functions. Their source is hashed to key the compiled cache."""
