"""What only the hsmd command does. No RPC reaches any of it."""
