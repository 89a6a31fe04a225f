"""Each kind of statement, read into parts of a model."""
