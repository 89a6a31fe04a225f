"""Global stability of an endemic equilibrium: the search for a Lyapunov function, and its check."""
