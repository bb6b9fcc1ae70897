"""The one intake layer: a frame and a formula become checked float arrays."""
