"""Saved files: JSON and arrays in a zip archive. See docs/reference/saving.md."""
