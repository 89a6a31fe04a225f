"""The model as a Markov process: its moments, transition probabilities and whole distribution."""
