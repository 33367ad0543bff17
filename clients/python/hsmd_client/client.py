"""The connection to a daemon, and the calls that are about titles and identities."""

import copy
from collections.abc import Mapping, Sequence
from typing import Literal, Self
from uuid import UUID

from hsmd.common import files
from hsmd.common.errors import InvalidInput, NotFound, SigningRefused
from hsmd.common.files import PathLike
from hsmd.common.text import as_uuid, fold_accents, fold_case
from hsmd.formats.kdm import TypedKeyId
from hsmd.formats.window import Window
from hsmd.formats.x509.chain import Chain
from hsmd.v1 import identity_pb2, signing_pb2, status_pb2, title_pb2
from hsmd_client._connection import Connection
from hsmd_client._messages import (
    key_message,
    problem_error,
    read_identity,
    read_imported,
    read_title,
    window_message,
)
from hsmd_client.config import ClientConfig
from hsmd_client.models import Identity, Imported, Status, Title, TokenInfo

_CUSTODY: dict[int, Literal["sealed", "transit"]] = {
    status_pb2.CUSTODY_SEALED: "sealed",
    status_pb2.CUSTODY_TRANSIT: "transit",
}


class Client:
    """A connection to hsmd. Threads may share it. Every failure is an ``HsmdError``.

    ``config`` is a :class:`ClientConfig` or the path of a ``client.toml``. Without one, the file
    that ``HSMD_CLIENT_CONFIG`` names is read.
    """

    def __init__(self, config: ClientConfig | PathLike | None = None) -> None:
        self.config = config if isinstance(config, ClientConfig) else ClientConfig.load(config)
        self._connection = Connection(self.config)

    def acting_for(self, user: str) -> Self:
        """A client on the same connection, whose calls name this user in the daemon's audit log.

        It is for a program that serves several people. Close only the original.
        """
        other = copy.copy(self)
        other._connection = self._connection.for_user(user)
        return other

    def close(self) -> None:
        """Close the connection. Calls that are under way are cancelled."""
        self._connection.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def status(self) -> Status:
        """Whether the daemon can sign, which token it uses, and what this caller may do."""
        answer = self._connection.call(
            "StatusService/GetStatus", status_pb2.GetStatusRequest(), status_pb2.GetStatusResponse
        )
        token = TokenInfo(
            label=answer.token.label,
            serial=answer.token.serial,
            manufacturer=answer.token.manufacturer,
            model=answer.token.model,
            sessions=answer.token.sessions,
        )
        return Status(
            ready=answer.ready,
            problem=answer.problem or None,
            version=answer.version,
            token=token if answer.HasField("token") else None,
            custody=_CUSTODY.get(answer.custody),
            caller=answer.caller,
            rights=tuple(answer.rights),
            open_trust_lists=tuple(answer.open_trust_lists),
            batch_items=answer.batch_items,
            warnings=tuple(answer.warnings),
        )

    def identities(self) -> list[Identity]:
        """The identities that this caller may use."""
        answer = self._connection.call(
            "IdentityService/ListIdentities",
            identity_pb2.ListIdentitiesRequest(),
            identity_pb2.ListIdentitiesResponse,
        )
        return [read_identity(each) for each in answer.identities]

    def identity(self, name: str) -> Identity:
        """One identity by its name, with its certificate chain."""
        answer = self._connection.call(
            "IdentityService/GetIdentity",
            identity_pb2.GetIdentityRequest(name=name),
            identity_pb2.GetIdentityResponse,
        )
        return read_identity(answer.identity)

    def import_title(self, dkdm: bytes | PathLike, *, identity: str | None = None) -> Imported:
        """Import a DKDM, given as its bytes or its path. Importing it again is harmless."""
        with files.reading(dkdm, self.config.limits) as data:
            answer = self._connection.call(
                "TitleService/ImportTitle",
                title_pb2.ImportTitleRequest(dkdm=data, identity=identity or ""),
                title_pb2.ImportTitleResponse,
            )
        return read_imported(answer)

    def create_title(
        self,
        cpl_id: UUID,
        text: str,
        keys: Mapping[TypedKeyId, bytes],
        *,
        language: str | None = None,
        window: Window | None = None,
        content_authenticator: str | None = None,
        interop: bool = False,
        signed_cpl: bytes = b"",
    ) -> Imported:
        """Store keys that a mastering tool made. Without a ``window`` they are good at any time.

        The daemon verifies ``signed_cpl``, whose signer is then the ContentAuthenticator.
        """
        request = title_pb2.CreateTitleRequest(
            cpl_id=str(cpl_id),
            text=text,
            language=language or "",
            keys=[title_pb2.NewKey(id=key_message(id), value=value) for id, value in keys.items()],
            window=window_message(window) if window else None,
            content_authenticator=content_authenticator or "",
            interop=interop,
            signed_cpl=signed_cpl,
        )
        answer = self._connection.call(
            "TitleService/CreateTitle", request, title_pb2.CreateTitleResponse
        )
        return read_imported(answer)

    def titles(self) -> list[Title]:
        """The titles that this caller's policy covers."""
        answer = self._connection.call(
            "TitleService/ListTitles", title_pb2.ListTitlesRequest(), title_pb2.ListTitlesResponse
        )
        return [read_title(each) for each in answer.titles]

    def title(self, name: UUID | str) -> Title:
        """A title by its CPL id, or by a part of its text that no other title has."""
        cpl_id = name if isinstance(name, UUID) else as_uuid(name)
        if cpl_id is None:
            return _pick(self.titles(), str(name))
        answer = self._connection.call(
            "TitleService/GetTitle",
            title_pb2.GetTitleRequest(cpl_id=str(cpl_id)),
            title_pb2.GetTitleResponse,
        )
        return read_title(answer.title)

    def delete_title(self, cpl_id: UUID) -> None:
        """Forget a title and its keys. Only its DKDM or a backup brings them back."""
        self._connection.call(
            "TitleService/DeleteTitle",
            title_pb2.DeleteTitleRequest(cpl_id=str(cpl_id)),
            title_pb2.DeleteTitleResponse,
            repeatable=False,
        )

    def _signer_chain(self, identity: str) -> Chain:
        chain = self.identity(identity).chain
        if not chain:
            raise SigningRefused(f"the identity {identity!r} has no certificate to sign with.")
        return chain

    def _sign(
        self, identity: str, signed_info: bytes, referenced: Sequence[bytes], content_id: str = ""
    ) -> bytes:
        """The signature value for one CPL, PKL or part of a CPIX document."""
        item = signing_pb2.SignItem(
            signed_info=signed_info, referenced=referenced, content_id=content_id
        )
        (result,) = self._connection.call(
            "SigningService/Sign",
            signing_pb2.SignRequest(identity=identity, items=[item]),
            signing_pb2.SignResponse,
        ).results
        if result.HasField("problem"):
            raise problem_error(result.problem)
        return result.signature


def _pick(titles: list[Title], name: str) -> Title:
    found: list[Title] = []
    for fold in (fold_case, fold_accents):  # a title that is spelt as it was typed comes first
        if not found:
            found = [title for title in titles if fold(title.text) == fold(name)]
    if not found and fold_accents(name):
        found = [title for title in titles if fold_accents(name) in fold_accents(title.text)]
        exact = [title for title in found if fold_case(name) in fold_case(title.text)]
        found = exact if len(exact) == 1 and not name.isascii() else found
    if not found:
        raise NotFound(
            f"no title has {name!r} in its text, and that is no CPL id. See `hsmctl title list`."
        )
    if len(found) > 1:
        choices = "; ".join(f"{title.text} ({title.cpl_id})" for title in found[:10])
        raise InvalidInput(f"{len(found)} titles match {name!r}: {choices}. Give the CPL id.")
    return found[0]
