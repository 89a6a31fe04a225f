"""Events and thresholds: when they act, and where formulas switch."""
