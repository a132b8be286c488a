"""Least squares on UV: the methods, the choice among them, and the verdict on their answers."""
