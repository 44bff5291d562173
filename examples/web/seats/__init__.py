"""A service that books seats."""
