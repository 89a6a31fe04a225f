"""The explorer: a model in the browser, redrawn as its text and its values change."""
