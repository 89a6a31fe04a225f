"""The posterior of a deterministic model: its density, its modes, and the fits that rest on them."""
