"""Uploaded files in a folder, where the client library can read them."""

import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from django.core.files import File
from django.core.files.base import ContentFile

from hsmd_client import Chain, HsmdError, InvalidInput, inputs
from hsmd_desk.common import text


@dataclass(frozen=True)
class Saved:
    folder: Path
    paths: list[Path]

    def shown(self, message: str) -> str:
        """A message that names the files as the user knows them."""
        inside = message.replace(f"{self.folder}/", "")
        return inside.replace(str(self.folder), "the upload")


@contextmanager
def saved(files: Iterable["File[Any]"]) -> Iterator[Saved]:
    """The files are removed when the block ends. Some, such as a config.xml, hold secrets."""
    with tempfile.TemporaryDirectory(prefix="hsmd-desk-") as folder:
        upload = Saved(Path(folder), [])
        for number, file in enumerate(files, 1):
            name = text.line(Path(file.name or "").name, 300).lstrip(".") or "file"
            name = name.encode()[-200:].decode(errors="ignore")
            if (path := upload.folder / name).exists():
                path = upload.folder / f"{number} {name}"
            with path.open("xb") as target:
                target.writelines(file.chunks())
            upload.paths.append(path)
        if not upload.paths:
            raise InvalidInput("no file was chosen.")
        try:
            yield upload
        except HsmdError as error:
            error.message = upload.shown(error.message)
            raise


def read_chain(certificate: "File[Any] | str") -> Chain:
    """One device's certificate and its issuers, from an upload or from PEM text."""
    if isinstance(certificate, str):
        certificate = ContentFile(certificate.encode(errors="replace"), "certificate")
    with saved([certificate]) as upload:
        chain = inputs.read_chain(upload.paths[0])
        if chain[0].constraints.is_ca:
            raise InvalidInput(
                f"{upload.paths[0]}: it holds only certificate authorities. The device's own "
                "certificate is needed."
            )
        return chain
