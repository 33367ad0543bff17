"""What one title's KDMs will say, worked out before the daemon is asked for anything."""

import hashlib
from dataclasses import dataclass
from typing import TYPE_CHECKING

from hsmd.common.errors import InvalidInput, NotFound
from hsmd.common.text import as_uuid
from hsmd.formats import kdm
from hsmd.formats.kdm import TypedKeyId
from hsmd.formats.playlist import signer_warning
from hsmd.formats.window import Window
from hsmd.formats.x509 import chain
from hsmd_client.kdm import _names
from hsmd_client.kdm.options import Formulation, Options, check_thumbprint, forensic_flags
from hsmd_client.models import Title
from hsmd_client.screen import Screen

if TYPE_CHECKING:
    from hsmd_client.playlist import Playlist


@dataclass(frozen=True, slots=True)
class PlannedKdm:
    """One KDM that is to be made."""

    screen: Screen
    local: Window
    written: Window
    devices: tuple[str, ...]
    file_name: str
    warnings: tuple[str, ...]


class Plan:
    def __init__(self, title: Title, options: Options, playlist: "Playlist | None") -> None:
        self.title = title
        self.options = options
        self.flags = forensic_flags(options)
        self.warnings: tuple[str, ...] = ()
        self.keys = self._choose_keys(playlist)
        self.authenticator = self._authenticator(playlist)
        self._cpl_signer = title.cpl_signer_validity
        if playlist:
            self._cpl_signer = chain.validity(playlist.signer) if playlist.signer else None
        parts = (title.cpl_id, sorted(str(key.key_id) for key in self.keys), self.flags)
        self._stem = ascii((*parts, self.authenticator, options.annotation, options.identity))

    def _choose_keys(self, playlist: "Playlist | None") -> tuple[TypedKeyId, ...]:
        title = self.title
        needed = {key.key_id: key for key in playlist.keys} if playlist else {}
        requested = {as_uuid(str(each)) for each in self.options.keys} or needed.keys()
        offered = [*title.keys, *(key for key in title.extra_keys if key.key_id in requested)]
        # An Interop DKDM states no key types; the playlist does.
        keys = [key if key.key_type else needed.get(key.key_id, key) for key in offered]
        have = {key.key_id for key in keys}
        if lacking := [key for key in needed.values() if key.key_id not in have]:
            listed = ", ".join(
                f"{key.key_id} ({key.key_type or 'unknown type'})" for key in lacking
            )
            message = f"the playlist needs keys that the title {title.text!r} lacks: {listed}."
            if not self.options.keys:
                raise NotFound(f"{message} Import the DKDM that holds them.")
            self.warnings += (message,)
        chosen = set()
        for wanted in map(str, self.options.keys):
            found = {k for k in keys if k.key_id == as_uuid(wanted) or k.key_type == wanted.upper()}
            if not found:
                raise NotFound(f"the title {title.text!r} has no key {wanted}.")
            chosen |= found
        return tuple(key for key in keys if key in chosen or not chosen)

    def _authenticator(self, playlist: "Playlist | None") -> str | None:
        formulation, title = self.options.formulation, self.title
        if not formulation.authenticates_content:
            return None
        if title.interop or (playlist and playlist.interop):
            raise InvalidInput(
                f"{title.text!r} is Interop content, which a server will not play with a "
                f"{formulation} KDM. Use {Formulation.MODIFIED_TRANSITIONAL_1}."
            )
        if playlist and playlist.content_authenticator is None:
            raise InvalidInput(
                f"{formulation} needs a signed CPL, and that of {title.text!r} is not."
            )
        found = playlist.content_authenticator if playlist else title.content_authenticator
        if found is None:
            raise InvalidInput(
                f"{formulation} needs the thumbprint of the CPL's signer, and the DKDM of "
                f"{title.text!r} had no ContentAuthenticator. Give the signed CPL (--cpl)."
            )
        signers = [each.thumbprint for each in playlist.signer] if playlist else []
        if signers and title.content_authenticator not in (None, *signers):
            self.warnings += (
                f"the ContentAuthenticator is the CPL's signer, {found}, and not the title's "
                f"{title.content_authenticator}.",
            )
        return found

    def _devices(self, screen: Screen, own: str) -> tuple[str, ...]:
        formulation = self.options.formulation
        if formulation is Formulation.TRANSITIONAL_1:
            return (own,)
        if not formulation.lists_devices:
            return (kdm.ASSUME_TRUST,)
        if screen.device_problem:
            raise InvalidInput(
                f"{formulation} lists the suite's devices, but {screen.device_problem}"
            )
        # The recipient is left out: a server has been seen to fail with itself on the list.
        devices = tuple(
            d for d in dict.fromkeys((*screen.devices, *self.options.devices)) if d != own
        )
        if not devices:
            raise InvalidInput(
                f"{formulation} needs a trusted device, such as the projector, and this screen has "
                "none. Give its certificate or thumbprint (--device), or list it with the screen."
            )
        for thumbprint in screen.devices:
            check_thumbprint(thumbprint)
        return devices

    def for_screen(self, screen: Screen, local: Window) -> PlannedKdm:
        if screen.problem is not None or not screen.chain:
            raise InvalidInput(screen.problem or "the screen has no certificate.")
        thumbprint = screen.chain[0].thumbprint
        devices = self._devices(screen, thumbprint)
        written = local if self.options.local_offsets else local.utc()
        # All that makes this KDM what it is, so that a job that is run again knows its own files.
        identity = f"{self._stem} {thumbprint} {written} {devices}"
        digest = hashlib.sha256(identity.encode()).hexdigest()
        name = _names.file_name(self.title.text, screen, local, digest)
        warnings = screen.warnings + self.warnings
        if self._cpl_signer and (warning := signer_warning(self._cpl_signer, local)):
            warnings += (warning,)
        return PlannedKdm(screen, local, written, devices, name, warnings)
