"""report.html: one offline page, with its figures written as SVG.

digest    one streamed pass over the points and one over the residuals; all else draws on what they leave
scene     where the photos, strips, footprints and surveyed points lie on the maps
verdict, maps, plots, tables    what the page says and shows
page      the order of it all
markup, chart, marks            safe HTML and SVG, which the studies' page uses too
"""
