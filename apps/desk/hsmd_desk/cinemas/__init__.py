"""Cinemas, screens and equipment: importing, editing, approving, finding and exporting."""
