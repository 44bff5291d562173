"""The two services, and the policy and interceptors that they share."""
