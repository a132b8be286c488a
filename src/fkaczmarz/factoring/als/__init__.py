"""Factors of the entries that are present, with offsets and a ridge."""
