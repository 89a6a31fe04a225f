"""Whether an infection can invade: the disease-free state, R0 and what follows from them."""
