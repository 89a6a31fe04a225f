"""The past of a run, for models with delays."""
