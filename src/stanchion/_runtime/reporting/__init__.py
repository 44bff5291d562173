"""Saying what happened: to resources, to the caller, to listeners and to the log.

In come exceptions and steps of resources. Out go the outcome that a tear-down is given, the one
exception that a block raises, events, and log lines that name the user's line. Nothing here starts
or stops anything. Read `outcome` first.
"""
