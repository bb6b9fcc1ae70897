"""Pieces that every layer may use: errors, threads, solvers and array tools."""
