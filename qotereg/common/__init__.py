"""Pieces that every layer may use: errors, threads, solvers and the file format."""
