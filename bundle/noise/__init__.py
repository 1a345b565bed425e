"""The random errors of a block, as its residuals show them. This one model gives the weights, the limits of the blunder
tests and the minimal detectable errors.

scale        the one estimator of a group's sigma, and how far it may move a stated one
tail         the shape of the images' noise: its classes and its heavy tail
allowance    what sigma0 must allow for when that tail is weighed down
model        the sigmas of all groups, and the weights and limits that follow
components   each group's share of the sum of squares, and the global test
"""
