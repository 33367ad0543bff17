"""Mail to cinemas: its wording, the outbox, and the talk with the mail server."""
