"""The linear programs over the constraints found so far."""
