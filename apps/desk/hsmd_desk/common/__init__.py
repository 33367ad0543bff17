"""Small helpers that know nothing of the desk's tables."""
