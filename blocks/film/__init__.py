"""Scanned film: `interior` fits each scan to its fiducial marks, and `rectifying` brings it into its camera's frame."""

from blocks.film.interior import Interior, orient
from blocks.film.rectifying import Rectified, rectify

__all__ = ["Interior", "Rectified", "orient", "rectify"]
