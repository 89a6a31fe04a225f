"""The methods `sde` and `langevin`."""
