"""General numerical methods that theory needs."""
