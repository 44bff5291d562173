"""The records that the rest of the runtime reads and writes.

`Runtime` is what a container shares with all its scopes, for as long as it exists. `RunState` is
one run of a container or scope, from its opening to its close. `Attempts` is the failed tries of
one resource. They hold no control flow of their own. Read `run_state` first.
"""
