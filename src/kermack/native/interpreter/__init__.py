"""Expressions interpreted without compilation, with exact derivatives or on intervals."""
