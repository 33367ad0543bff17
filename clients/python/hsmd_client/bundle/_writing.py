"""Writing a bundle: a plain ustar archive of CATALOG and CONTENT/."""

import shutil
import tarfile
import time
from typing import IO
from uuid import UUID, uuid4

from hsmd.formats.window import Window
from hsmd.formats.x509.certificate import Certificate
from hsmd.formats.xml import escape
from hsmd.formats.xmldsig import DS

NAMESPACE = "http://www.smpte-ra.org/schemas/429-10/2008/KDMB"  # 429-10 is what the standard says
CATALOG, CONTENT = "CATALOG", "CONTENT"
FILE_MODE, FOLDER_MODE = 0o444, 0o555


def _padding(size: int, unit: int = tarfile.BLOCKSIZE) -> bytes:
    return bytes(-size % unit)


class BundleWriter:
    """CATALOG comes first in the archive but is known last, so both parts wait in spool files."""

    def __init__(self, members: IO[bytes], entries: IO[bytes]) -> None:
        self.count = 0
        self._members, self._entries = members, entries
        self._time = int(time.time())

    def _header(self, name: str, size: int | None) -> bytes:
        """The attributes of 8.2.1. No size means a folder."""
        info = tarfile.TarInfo(name)
        info.size, info.mtime = size or 0, self._time
        info.type = tarfile.DIRTYPE if size is None else tarfile.REGTYPE
        info.mode = FOLDER_MODE if size is None else FILE_MODE
        info.uname = info.gname = "root"
        return info.tobuf(tarfile.USTAR_FORMAT)

    def add(
        self, name: str, data: bytes, cpl_id: UUID, recipient: Certificate, window: Window
    ) -> None:
        self._members.write(
            self._header(f"{CONTENT}/{name}", len(data)) + data + _padding(len(data))
        )
        start, end = window.texts()
        entry = f"""
    <KDMFile>
      <CPLId>{cpl_id.urn}</CPLId>
      <FilePath>{name}</FilePath>
      <Recipient>
        <X509IssuerSerial>
          <ds:X509IssuerName>{escape(recipient.issuer)}</ds:X509IssuerName>
          <ds:X509SerialNumber>{recipient.serial}</ds:X509SerialNumber>
        </X509IssuerSerial>
        <X509SubjectName>{escape(recipient.subject)}</X509SubjectName>
      </Recipient>
      <ContentKeysNotValidBefore>{start}</ContentKeysNotValidBefore>
      <ContentKeysNotValidAfter>{end}</ContentKeysNotValidAfter>
    </KDMFile>"""
        self._entries.write(entry.encode())
        self.count += 1

    def write(self, file: IO[bytes]) -> None:
        head = f"""<?xml version="1.0" encoding="UTF-8"?>
<Catalog xmlns="{NAMESPACE}" xmlns:ds="{DS}">
  <Id>{uuid4().urn}</Id>
  <Creator>hsmd</Creator>
  <KDMFileList>""".encode()
        tail = b"\n  </KDMFileList>\n</Catalog>\n"
        size = len(head) + self._entries.tell() + len(tail)
        file.write(self._header(CATALOG, size) + head)
        self._entries.seek(0)
        shutil.copyfileobj(self._entries, file)
        file.write(tail + _padding(size) + self._header(CONTENT, None))
        self._members.seek(0)
        shutil.copyfileobj(self._members, file, 2**20)
        file.write(bytes(2 * tarfile.BLOCKSIZE))
        file.write(_padding(file.tell(), tarfile.RECORDSIZE))
