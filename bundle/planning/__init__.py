"""Precision before the flight or the survey, and where the control should go.

exposures, ground, imaging    a table of planned exposures, made into an error-free block
sites                         the places to which control is limited
cofactors                     the covariance of any points, from the run's one factor
doubt                         what the effects add to it, with further control
forecast                      the precision and the reliability that some further control would give
choice                        which control gives the most
planner                       all of that in turn
outcome, page                 the tables and the folder; plan.html
"""
