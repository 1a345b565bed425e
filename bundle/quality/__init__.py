"""Precision and reliability: the tests of the observations, and the elimination of blunders."""
