"""Breaking a start-up in every way, one run at a time, and looking at what is left."""
