"""The particles of a filter: moving them between observations, and resampling them."""
