"""The method `sde`."""
