"""Orderings, solvers and memory caps side by side on one block."""
