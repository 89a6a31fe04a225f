"""The method `langevin`: the steps of `sde`, with demographic noise as well."""
