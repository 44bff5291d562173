"""Failures, events and log lines."""
