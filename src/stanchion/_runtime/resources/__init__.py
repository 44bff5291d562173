"""One resource: where its set-up and tear-down run, how it fails, and who waits while it is down.

In come a node and the `RunState` of its home. Out go the value, into the home's cache, and
failures, to the lifetime. Read `resource` first, and then the three placements: `owner` (a task of
its own), `inline` (the opener's task) and `plain` (whoever asks, without awaiting). `steps` and
`threaded` call the user's code, `background` runs ``@background`` methods, and `outage` has the
rules that hold during a restart.
"""
