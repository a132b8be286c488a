"""Formats that hold genotypes."""
