"""Opening and closing containers and scopes."""
