"""Surveillance values by place and vintage."""
