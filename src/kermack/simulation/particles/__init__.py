"""Many runs that halt together, for a particle filter."""
