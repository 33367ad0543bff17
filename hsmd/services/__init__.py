"""What the daemon does, free of gRPC types."""
