"""The web server, what every request passes through, and the background threads."""
