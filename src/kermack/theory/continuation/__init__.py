"""How results change along a parameter."""
