"""Results as formulas, through SymPy."""
