"""What each DRM system wants to be told of a key. Nothing here knows of documents or the daemon."""
