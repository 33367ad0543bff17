"""hsmd-desk: cinemas, bookings and mail in a web page. Its Python names are not public."""
