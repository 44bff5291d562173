"""The public classes: thin fronts over the graph, the resolver and the runtime."""
