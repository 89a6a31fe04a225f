"""LaTeX documents that compile with pdflatex and the basic packages of TeX Live."""
