"""HDF5, and the formats that are HDF5 inside."""
