"""A user's own policy: reading it, and finding its value."""
