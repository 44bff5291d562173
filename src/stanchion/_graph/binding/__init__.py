"""Deciding which node gets which key."""
