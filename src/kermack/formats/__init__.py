"""Files in and out: model text and results."""
