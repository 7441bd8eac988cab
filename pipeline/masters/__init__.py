"""Master problems: the linear programs over the constraints generated so far."""
