"""A design's columns as SQL expressions."""
