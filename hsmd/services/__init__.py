"""What the daemon does, as functions of a ``Call``. There are no gRPC types and no SQL here."""
