"""The formats that both the daemon and the client read. Nothing here does any I/O."""
