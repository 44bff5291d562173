"""The tasks that resources run in, and ways to wait for them."""
