"""Dask and dask-jobqueue. Nothing outside this subpackage imports either."""
