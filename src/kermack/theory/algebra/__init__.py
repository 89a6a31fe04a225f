"""A model as quotients of polynomials with exact coefficients, and all its equilibria."""
