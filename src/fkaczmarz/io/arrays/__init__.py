"""Formats that hold arrays. Each gives a ``Store``."""
