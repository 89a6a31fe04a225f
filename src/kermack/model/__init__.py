"""The immutable model: expressions, flows and values. No input or output."""
