"""The models that users describe, each of which becomes a problem form."""
