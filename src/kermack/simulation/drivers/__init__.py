"""The loops around the kernels, compiled by Numba once for all models.

A driver keeps everything in the arrays that it is given and returns after a bounded amount of work,
so that Python can show progress and obey Ctrl-C, and then calls it again.
"""
