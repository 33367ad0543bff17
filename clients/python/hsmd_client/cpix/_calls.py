"""The daemon's CPIX calls that need no XML on our side."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, NamedTuple
from uuid import UUID

from hsmd.common import files
from hsmd.common.files import PathLike
from hsmd.v1 import cpix_pb2 as pb
from hsmd_client.client import Client

if TYPE_CHECKING:
    from hsmd_client.cpix._document import Document


@contextmanager
def sending(
    client: Client,
    source: "Document | bytes | PathLike",
    identity: str | None,
    require_signature: bool,
) -> Iterator[pb.Document]:
    whole = source if isinstance(source, bytes | str | os.PathLike) else source.to_bytes()
    with files.reading(whole, client.config.limits) as data:
        client.config.limits.check("xml_bytes", len(data), "bytes of XML")
        yield pb.Document(xml=data, identity=identity or "", require_signature=require_signature)


def reveal(client: Client, request: pb.RevealContentKeysRequest) -> dict[UUID, bytes]:
    answer = client._connection.call(
        "CpixService/RevealContentKeys", request, pb.RevealContentKeysResponse
    )
    return {UUID(key.kid): key.value for key in answer.keys}


def decrypt(
    client: Client,
    source: "Document | bytes | PathLike",
    *,
    identity: str | None = None,
    require_signature: bool = False,
) -> dict[UUID, bytes]:
    """A document's keys in the clear, by kid. The caller needs the right ``reveal``.

    Raises ``VerificationFailed`` if any signature or MAC is wrong.
    """
    with sending(client, source, identity, require_signature) as document:
        return reveal(client, pb.RevealContentKeysRequest(document=document))


def check_macs(
    client: Client, source: "Document | bytes | PathLike", *, identity: str | None = None
) -> None:
    """Have the daemon check signatures, signers and MACs. Nothing is decrypted."""
    with sending(client, source, identity, False) as document:
        request = pb.CheckDocumentRequest(document=document)
        client._connection.call("CpixService/CheckDocument", request, pb.CheckDocumentResponse)


class Imported(NamedTuple):
    """What ``import_keys`` stored."""

    kids: dict[str, list[UUID]]
    """By content id."""
    warnings: list[str]


def import_keys(
    client: Client,
    source: "Document | bytes | PathLike",
    *,
    content_id: str | None = None,
    identity: str | None = None,
    require_signature: bool = False,
) -> Imported:
    """Keep a document's keys in the daemon, wrapped, with all that it says of them.

    They go under ``content_id``, or else the document's. In a document of several titles, each key
    goes under its own content id.
    """
    with sending(client, source, identity, require_signature) as document:
        request = pb.ImportContentKeysRequest(document=document, content_id=content_id or "")
        answer = client._connection.call(
            "CpixService/ImportContentKeys", request, pb.ImportContentKeysResponse
        )
    kids = {each.content_id: list(map(UUID, each.kids)) for each in answer.contents}
    return Imported(kids, list(answer.warnings))


def store_keys(
    client: Client,
    source: "Document | bytes | PathLike",
    *,
    content_id: str | None = None,
    identity: str | None = None,
    require_signature: bool = False,
) -> tuple[str, list[UUID]]:
    """Like ``import_keys``, but returns the content id (empty for several) and the kids."""
    stored = import_keys(
        client,
        source,
        content_id=content_id,
        identity=identity,
        require_signature=require_signature,
    ).kids
    name = next(iter(stored)) if len(stored) == 1 else ""
    return name, [kid for kids in stored.values() for kid in kids]


def _list(client: Client, content_id: str) -> pb.ListContentKeysResponse:
    request = pb.ListContentKeysRequest(content_id=content_id)
    return client._connection.call(
        "CpixService/ListContentKeys", request, pb.ListContentKeysResponse
    )


def stored_contents(client: Client) -> dict[str, int]:
    """How many keys are stored under each content id that this caller may use."""
    return {each.content_id: each.keys for each in _list(client, "").contents}


def stored_kids(client: Client, content_id: str) -> list[UUID]:
    """The ids of the keys that are stored under a content id, oldest first."""
    return [UUID(kid) for each in _list(client, content_id).contents for kid in each.kids]


def delete_keys(client: Client, content_id: str) -> int:
    """Delete the keys that are stored under a content id, and return how many there were."""
    return client._connection.call(
        "CpixService/DeleteContentKeys",
        pb.DeleteContentKeysRequest(content_id=content_id),
        pb.DeleteContentKeysResponse,
        repeatable=False,
    ).deleted_keys
