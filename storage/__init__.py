"""Zarr archives: write, read, verify, provenance."""
