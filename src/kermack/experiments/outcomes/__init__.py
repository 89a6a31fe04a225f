"""Numbers that describe a run or an ensemble."""
