"""The criteria by which policies are judged. Each makes a problem out of Bellman operators."""
