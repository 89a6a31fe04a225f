"""Groups of rows: their labels, and which of them are sums of others."""
