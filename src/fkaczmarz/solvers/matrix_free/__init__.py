"""What can be learnt of U and V by products alone, when k × k matrices do not fit the memory cap."""
