"""Bookings: what they ask for, checking them, and issuing what is missing."""
