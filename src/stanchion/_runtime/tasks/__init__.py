"""The tasks that resources and jobs run in, and the ways in which the runtime waits.

In comes work, as an `Assignment` or a coroutine. The pool runs it in a task that belongs to no
caller, and the watchdog enforces its time limit. Nothing here knows what a resource is. Read
`waiting` first, whose `Shield` and `Changes` the whole runtime uses, and then `pool`.
`body_scope` stands apart: it lets a crash cancel the user's code inside an ``async with``.
"""
