"""The fast path: classes of copulas reduced to the corners of a staircase."""
