"""Thresholds under seasons and recurring events."""
