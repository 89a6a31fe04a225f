"""What the flows imply: thresholds, outbreak odds, equilibria and how they change."""
