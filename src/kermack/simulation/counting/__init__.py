"""What the methods that count individuals share."""
