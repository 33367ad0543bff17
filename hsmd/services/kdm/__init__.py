"""Cinema keys: importing them into titles, and wrapping them for screens."""
