"""The method `ssa`."""
