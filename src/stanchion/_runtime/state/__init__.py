"""The records of a container and of one run."""
