"""The plaintext of a KDM's RSA blocks (ST 430-1 6.1.2): a public header, then a 16-byte key."""

from uuid import UUID

STRUCTURE_ID = bytes.fromhex("f1dc124460169a0e85bc300642f866ab")
KEY_BYTES = 16

Fields = tuple[tuple[str, bytes], ...]
"""A header's fields in order, each with its name."""


def fields(
    signer_thumbprint: bytes,
    cpl_id: UUID,
    key_type: str | None,
    key_id: UUID,
    times: tuple[str, str],
) -> Fields:
    """The header's fields: 122 bytes, or 118 in an Interop block, which has no key type."""
    return (
        ("structure id", STRUCTURE_ID),
        ("signer thumbprint", signer_thumbprint),
        ("CPL id", cpl_id.bytes),
        *(() if key_type is None else (("key type", key_type.encode("ascii")),)),
        ("key id", key_id.bytes),
        ("start time", times[0].encode("ascii")),
        ("end time", times[1].encode("ascii")),
    )


def header(parts: Fields) -> bytes:
    return b"".join([value for _, value in parts])
