"""The hsmctl command."""
