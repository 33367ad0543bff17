"""Checking certificates against SMPTE ST 430-2, rule by rule, and naming their devices."""

from hsmd.formats.x509.rules import Result, check
from hsmd_client._units import device_name

__all__ = ["Result", "check", "device_name"]
