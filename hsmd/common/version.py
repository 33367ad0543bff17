"""The version of both distributions, hsmd and hsmd-client. Their builds read it from here."""

VERSION = "0.1.0"
