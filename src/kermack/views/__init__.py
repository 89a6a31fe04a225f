"""What people look at: figures, sentences and terminal tables."""
