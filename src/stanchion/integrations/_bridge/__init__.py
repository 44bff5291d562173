"""How threads use a container that runs on an event loop."""
