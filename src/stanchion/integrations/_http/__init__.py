"""What all HTTP hosts share: the answer during an outage, the probes, and the end of a stream.

Requests come in as paths, headers and chunks of bytes, and no framework is imported here. Read
``hosts.py`` first, which adds probes to the public hosts. ``wsgi.py`` is the middleware that Flask
and Django share.
"""
