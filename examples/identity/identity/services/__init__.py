"""The two services, and the policy and interceptors that they share.

These are plain classes that import nothing of stanchion. `identity.wiring` declares them.
"""
