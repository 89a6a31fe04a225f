"""Runs cut into batches, which are done here or on a cluster and can be resumed."""
