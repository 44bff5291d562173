"""Reading users' classes and functions: what each needs, and what it gives.

In come a class, a function or a hint, in any of the forms that Python and its libraries allow. Out
go keys, which are equal for hints that mean the same, and `Parameter` records. Nothing here knows
what is bound. Read `keys.py` first, then `hints.py` and `signatures.py`. The other files serve
`signatures.py` in its harder cases.
"""
