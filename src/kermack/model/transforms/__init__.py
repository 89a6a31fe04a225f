"""Parts of a model rewritten in the simpler terms that solvers work on."""
