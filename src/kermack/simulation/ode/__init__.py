"""The method `ode`."""
