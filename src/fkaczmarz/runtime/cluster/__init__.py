"""Passes on a Dask cluster. Nothing here is imported unless a cluster is asked for."""
