"""Compiling: our kernels, and users' functions held to their meaning in Python."""
