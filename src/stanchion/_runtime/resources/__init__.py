"""One resource, from its set-up to its tear-down."""
