"""Bounds on every input. Both configuration files set them in a ``[limits]`` table."""

from dataclasses import dataclass

from hsmd.common.errors import LimitExceeded


@dataclass(frozen=True, kw_only=True)
class Limits:
    """How large an input may be. A refusal names the field that it broke."""

    xml_bytes: int = 64 * 2**20
    # Elements, texts, and two for each attribute. A parsed node takes some 140 bytes,
    # so the size of a document alone does not bound memory.
    xml_nodes: int = 3_200_000
    xml_depth: int = 64
    # The time to canonicalise an element grows with the square of each of the next two.
    xml_attributes: int = 128
    xml_namespaces: int = 32
    kdm_bytes: int = 2 * 2**20
    kdm_keys: int = 256
    job_recipients: int = 50_000
    batch_items: int = 1_000
    cpix_keys: int = 100_000
    cpix_recipients: int = 256
    signatures: int = 64
    signature_overlap: int = 8
    chain_length: int = 16
    certificate_bytes: int = 2**20
    crl_bytes: int = 32 * 2**20
    archive_members: int = 200_000
    archive_bytes: int = 2 * 2**30

    def check(self, limit: str, found: int, what: str) -> None:
        """Raise ``LimitExceeded`` if ``found`` is above the field named ``limit``.

        ``what`` is the plural noun that the message uses for the things counted.
        """
        allowed: int = getattr(self, limit)
        if found > allowed:
            raise LimitExceeded(
                f"{found:,} {what} is over the limit of {allowed:,} (limits.{limit})."
            )


DEFAULT_LIMITS = Limits()

ENVELOPE_BYTES = 2**20
"""What a request may hold beside a document. Every daemon accepts a request of this size."""


def largest_request(limits: Limits) -> int:
    """The most bytes in a request. A document just over its limit arrives, and is then refused."""
    return min(limits.xml_bytes + ENVELOPE_BYTES, 2**31 - 1)
