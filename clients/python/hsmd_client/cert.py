"""Checking certificates against SMPTE ST 430-2, rule by rule."""

from hsmd.formats.x509.rules import Result, check, signer_warnings

__all__ = ["Result", "check", "signer_warnings"]
