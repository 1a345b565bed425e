"""Sparse linear least squares, on the same orderings, factor and tests as a block."""

from bundle.linear.solution import Solution
from bundle.linear.solving import least_squares

__all__ = ["Solution", "least_squares"]
