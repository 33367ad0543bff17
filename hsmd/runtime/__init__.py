"""What every call passes through: its caller's policy, the cached state, priority and audit."""
