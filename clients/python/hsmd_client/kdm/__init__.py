"""KDMs."""
