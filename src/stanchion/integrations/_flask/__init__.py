"""The parts of the Flask integration."""
