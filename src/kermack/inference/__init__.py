"""Models against data: likelihood, fitting and forecasts."""
