"""Users' functions: frozen with what they read, and stored as source."""
