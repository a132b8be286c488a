"""Factors, rank, solving and error bounds. Arrays go in and arrays come out."""
