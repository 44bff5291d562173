"""The secondary adapters: two for each port, and the certificate code that they share."""
