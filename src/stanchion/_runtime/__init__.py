"""Starting and stopping resources. Containers and scopes share all of it."""
