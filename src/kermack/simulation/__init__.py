"""Runs of a model: one folder for each method, and what they share.

A file whose name ends in `driver` holds a loop that is compiled once for all models. A driver keeps
everything in the arrays that it is given and returns after a bounded amount of work, so that Python can show
progress and obey Ctrl-C, and then calls it again.
"""
