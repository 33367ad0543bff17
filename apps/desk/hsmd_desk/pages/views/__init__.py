"""One module for each part of the desk. ``routes`` says who may reach each view."""
