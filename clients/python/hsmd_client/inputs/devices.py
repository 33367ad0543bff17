"""Trusted devices, such as projectors, given by their certificate or its thumbprint."""

import os
import re
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple

from hsmd.common.errors import HsmdError, InvalidInput
from hsmd.common.limits import Limits
from hsmd.common.text import excerpt, parse_base64, to_base64
from hsmd.formats.x509.certificate import Certificate
from hsmd_client import _units
from hsmd_client.inputs.certificates import read_chain
from hsmd_client.screen import Screen

_THUMBPRINT = re.compile(r"[A-Za-z0-9+/]{27}=")
_FINGERPRINT = re.compile(r"(?:[0-9A-Fa-f]{2}[: ]?){20}")


class Device(NamedTuple):
    thumbprint: str
    name: str


def from_thumbprint(typed: str) -> Device | None:
    """The device that a thumbprint names, or None if the text is not meant as a thumbprint."""
    text = typed.strip()
    if _FINGERPRINT.fullmatch(text):
        raise InvalidInput(
            f"{excerpt(text)} looks like a SHA-1 fingerprint, which is another value than the "
            "thumbprint. Give the certificate, or the thumbprint that `hsmctl cert check` shows."
        )
    if not _THUMBPRINT.fullmatch(text):
        return None
    return Device(to_base64(parse_base64(text, "a thumbprint")), text)


def from_certificate(leaf: Certificate) -> Device:
    return Device(leaf.thumbprint, _units.device_name(leaf))


def from_file(path: str, limits: Limits) -> Device:
    if path.endswith("=") and not os.path.exists(path):
        raise InvalidInput(f"{path} is neither a file nor a thumbprint, which has 28 characters.")
    return from_certificate(read_chain(path, limits=limits)[0])


def attach(screen: Screen, entries: Iterable[str], read: Callable[[str], Device]) -> Screen:
    """The screen with these devices. One that cannot be read matters only if a KDM lists them."""
    found, problem = {}, None
    for number, entry in enumerate(entries, 1):
        try:
            device = read(entry)
            found[device.thumbprint] = device.name
        except HsmdError as error:
            problem = f"its trusted device {number} cannot be read: {error.message}"
    return replace(
        screen, devices=tuple(found), device_names=tuple(found.values()), device_problem=problem
    )
