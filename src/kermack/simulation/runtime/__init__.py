"""What every method needs to carry out runs: lanes, threads, progress and random numbers."""
