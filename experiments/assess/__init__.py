"""The studies behind the figures on Auto, one a file.

Each has `measure(names, ...)`, which prints Markdown tables as it goes, and whose keywords are the
options that `jcde assess` accepts for it. Its last table is the summary that the manual shows.
"""
