"""The sweep: breaking a container in every way, one run at a time, and reporting what is left.

A function that makes a container comes in, and a `SweepReport` goes out. Read `sweep.py` first,
which plans the runs and merges their findings. Then read `runner.py`, which makes one run and looks
for leaks, and `trial.py`, which injects the run's fault.

The words used here:

- A *step* is one phase of one resource, such as its initialize, or else the user's scenario.
- A *run* is one start and stop of a new container, with at most one fault. A `Trial` drives it.
- The *baseline* is the first run, which has no fault. The faults are planned from what it did.
- A *label* names a component in the same way in every run, although each has its own nodes.
- A *site* is a file and a line in the user's code.
- A *leak* is a descriptor, thread or task that a run made and that outlasts the run.
- A *traced* run repeats a run under a profile function, to learn which line made each leak.
- A *lender* is a resource, such as a pool, that may leak or hang only because a *borrower* (the
  scenario, or a resource that is built on the lender) did not give something back.

A leak is blamed on the component that made the leaked thing, whichever component had the run's
fault. There are three exceptions: a library that was interrupted and a resource that still holds
the thing (both in `runner.py`), and a borrower (in `borrowers.py`).
"""
