"""The parts of the Django integration."""
