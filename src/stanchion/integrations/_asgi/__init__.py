"""What the ASGI integrations share."""
