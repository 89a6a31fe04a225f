"""Results in plain words, and as rows for a table."""
