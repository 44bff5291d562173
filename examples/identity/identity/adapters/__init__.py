"""The secondary adapters, and the certificate code that they share."""
