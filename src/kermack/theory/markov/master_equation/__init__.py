"""The probability of every state of a small population."""
