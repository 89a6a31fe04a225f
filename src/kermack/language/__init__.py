"""Model text to model, in named passes: lines, syntax, declarations, expansion."""
