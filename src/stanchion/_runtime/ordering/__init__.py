"""Many resources: which to start, in what order to start and stop them, and waiting for scopes.

In come the keys that a caller wants, or the resources that are up. Out come started or stopped
resources, and a list of failures for the lifetime to raise. Read `plans` first, which says what to
start, and then `starting` and `stopping`. `order` has the two schedules, `demand` the starts that a
``resolve`` causes, and `draining` the wait for open scopes.
"""
