"""Five papers, recomputed from the catalogue's models. Each has a module that holds what it prints."""
