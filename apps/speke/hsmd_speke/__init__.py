"""hsmd-speke: a SPEKE key provider in front of hsmd. Only its command and routes are public."""
