"""What users write on their own code, and the record that is kept of it.

In come the arguments of the decorators, and of `component`, `group`, `alias` and `attribute`. They
are checked at once, and out go `Marks`: a target with its `Declaration` records. A decorator stores
the marks on its target and lists them in the registry, where a scan finds them. No hint is
interpreted here, and nothing is known of containers. Read `marks.py` first, then `decorators.py`.
"""
