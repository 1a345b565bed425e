"""Help with marking control: where each surveyed point should be in the photos.

sights       how each adjusted photo sees the world
prediction   the pixels and their error ellipses, from a block that was adjusted without the unmarked points
draft        those as a gcp_list.txt and a table
pictures     the parts of the photos that the page carries
page         the page on which the user sets the marks; its template, style and scripts are in web/
folder       all of it, written at once
"""
