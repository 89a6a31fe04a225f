"""Work made of many runs: ensembles, summaries, sweeps and sensitivity, here or on a cluster."""
