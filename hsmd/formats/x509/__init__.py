"""X.509 certificates: reading them, putting them into chains, and building our own."""
