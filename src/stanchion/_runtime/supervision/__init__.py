"""Health checks and restarts."""
