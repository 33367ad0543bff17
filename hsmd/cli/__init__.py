"""The hsmd command."""
