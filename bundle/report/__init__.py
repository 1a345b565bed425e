"""report.html: one offline page. It shows a result and its findings, and judges nothing.

templates/              every sentence and table: report.html, with its first page and its appendix
digest                  one streamed pass over the points and one over the residuals
scene                   where the photos, strips, footprints and surveyed points lie on the maps
facts, rows             what the templates are given, and which rows of a long table they show
maps, coverage, plots   the figures, and `crops` the cuts of photos
markup, chart, marks    templates and SVG, for the pages of studies, plans and marking too
"""
