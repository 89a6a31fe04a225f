"""Who is infected and which flows are new infections, from the structure of the vector field."""
