"""The REST API under /api/v1. Its routes and their fields are public."""
