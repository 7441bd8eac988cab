"""Dask and the job queues. Nothing outside this subpackage imports Dask."""
