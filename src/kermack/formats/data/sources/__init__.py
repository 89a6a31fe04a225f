"""Files and workbooks as rows of text."""
