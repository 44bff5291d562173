"""Which resources start and stop, and in what order."""
