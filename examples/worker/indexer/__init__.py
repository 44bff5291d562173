"""Counts the words of a folder's files into an index, one job for each file."""
