"""Limits that hold in a trial of any size. docs/method/exact.md has the proof."""
