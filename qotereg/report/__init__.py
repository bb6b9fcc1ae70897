"""Summaries and figures: a file for each subject, over a `kit` for tables and axes."""
