"""What is proved of a model in exact arithmetic, and the words of each proof."""
