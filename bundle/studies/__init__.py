"""Batch studies: many adjustments, one tidy table.

study      the TOML file, and the runs that it asks for
adjusting  its table [adjust], as keywords of the adjustment
trial      one run, from its settings to its row
scoring    a result against the truth
workers    runs on local processes, or on a Dask cluster
record     the output folder, which lets a stopped study go on
summary    the page of plots, from the template summary.html
batch      all of it in order
"""
