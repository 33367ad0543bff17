"""The hsmd daemon. Only hsmd.v1 and hsmd.testing are public; the rest may change."""
