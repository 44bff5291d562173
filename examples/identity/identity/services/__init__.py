"""The two services, and the policy that they share."""
