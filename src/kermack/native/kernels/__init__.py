"""Machine code that is written for one model, and covers one step of a method."""
