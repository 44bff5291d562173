"""Finding the node for each parameter."""
