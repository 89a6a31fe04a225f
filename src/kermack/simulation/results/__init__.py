"""What a run reports, and its Dataset."""
