"""The method `tau`."""
