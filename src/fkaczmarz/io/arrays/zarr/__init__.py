"""Zarr v2 and v3: in folders, in zip files and behind URLs."""
