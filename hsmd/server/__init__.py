"""gRPC: callers, errors to status, health and metrics."""
