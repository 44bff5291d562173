"""Warnings about likely mistakes in a graph that is valid.

In comes a `Batch` that has been linked and checked, and is about to be committed. Out goes a
`StanchionWarning` for each finding, at the line of the declaration. Read `review` in `warnings.py`
first. The other files each hold one of its longer checks.
"""
