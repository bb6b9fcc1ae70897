"""Intervals to decisions and regret, with and without constraints."""
