"""A seeded search for a solve or a fit that exits 0 with an answer that does not deserve it."""
