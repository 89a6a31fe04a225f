"""Names, subscripts and loops expanded into expressions."""
