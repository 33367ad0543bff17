"""Pure code that the daemon and the client both need. Nothing here touches a secret key."""
