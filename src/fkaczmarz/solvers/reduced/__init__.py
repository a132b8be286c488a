"""Reducing the rows to a k × k summary, and solving from that."""
