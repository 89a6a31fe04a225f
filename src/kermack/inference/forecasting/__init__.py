"""Forecasts with a track record: backtests, the baseline and scores."""
