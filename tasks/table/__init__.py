"""The problem form that is a table of state-action pairs."""
