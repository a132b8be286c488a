"""Penalties on β, and the strengths of them that ``auto`` tries."""
