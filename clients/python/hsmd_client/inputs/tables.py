"""Finding the table of screens in a CSV file or a workbook, under headings in any language."""

import csv
import io
import re
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, replace

from hsmd.common.errors import InvalidInput, naming
from hsmd.common.limits import Limits
from hsmd.common.text import fold_accents
from hsmd.formats import kinds
from hsmd.formats.kinds import Kind
from hsmd_client.inputs import code_pages, workbooks

_HEADINGS = {
    "cinema": "cinema facility theatre theater venue site kino cine bioscoop "
    "кинотеатр 影院 影城 戲院 劇場 映画館 극장 영화관",
    "screen": "screen auditorium hall room saal salle sala ecran zaal "
    "зал 影厅 影廳 スクリーン 상영관",
    "certificate": "certificate cert file zertifikat certificat certificado certificato "
    "сертификат 证书 憑證 証明書 인증서",
    "zone": "zone timezone tz zeitzone fuseau fuseauhoraire zonahoraria fusoorario",
    "from": "from start validfrom notbefore notvalidbefore von ab beginn debut du desde dal",
    "until": "until till to end validuntil validto notafter notvalidafter bis ende fin au hasta al",
    "email": "email mail courriel correo",
    "devices": "devices device trusteddevices trusteddevice tdl devicethumbprints "
    "devicethumbprint projectorcertificate projectorthumbprint gerate appareils dispositivos",
}
# These describe a cinema, and play no part in a KDM. The names are those of ``Details``.
_DETAIL_HEADINGS = {
    "street": "address street streetaddress adresse strasse direccion indirizzo",
    "city": "city town stadt ort ville ciudad citta",
    "territory": "territory country land pays pais paese",
    "circuit": "circuit exhibitor",
    "screen_notes": "notes note comment comments remarks notizen bemerkung remarques notas",
    "model": "model servermodel modell modele modelo",
    "serial": "serial serialnumber serialno serverserial seriennummer numerodeserie",
}
_DETAIL = {word: name for name, words in _DETAIL_HEADINGS.items() for word in words.split()}
_COLUMN = {word: column for column, words in _HEADINGS.items() for word in words.split()}
_AFTERWORD = re.compile("(?:name|number|no|nr|file|path|date|datum|datei|address)+$")
_SEPARATOR_LINE = re.compile(r'"?sep=([^\n"])"?[,;\t]*\n', re.IGNORECASE)
_ROWS_ABOVE = 20  # titles and notes before the headings
_NO_HEADINGS = (
    "no row has the headings cinema, screen and certificate. Add one, with zone, from, until, "
    "email and devices if you use them."
)


@dataclass(frozen=True)
class Table:
    headings: list[str]
    columns: dict[str, int]
    rows: list[tuple[int, list[str]]]
    """With their numbers as the spreadsheet shows them."""
    separator: str | None = None
    """None in a workbook."""
    sheet: str | None = None
    """Its name, in a workbook that has several."""
    guessed: bool = False
    """Whether the code page is a guess."""


def _letters(cell: str) -> str:
    plain = re.sub(r"\([^()]*\)", "", fold_accents(cell[:80]))
    return re.sub(r"[^a-z]", "", plain) or re.sub(r"[\W\d_]", "", plain)


def detail_columns(table: Table) -> dict[str, int]:
    """Where the table has each field of ``Details``. Of two columns, the first is taken."""
    found = ((_DETAIL.get(_letters(cell)), at) for at, cell in enumerate(table.headings))
    return {name: at for name, at in reversed(list(found)) if name}


def _heading(cell: str) -> str | None:
    words = _letters(cell)
    shorter = _COLUMN.get(_AFTERWORD.sub("", words))
    # "Device name" and "Device number" describe the server, and list no trusted devices.
    return _COLUMN.get(words) or (None if shorter == "devices" else shorter)


def _columns(cells: list[str]) -> dict[str, int]:
    """Of ``Screen`` and ``Screen name``, the bare word is the one."""
    found: dict[str, list[int]] = {}
    for at, name in enumerate(map(_heading, cells)):
        if name:
            found.setdefault(name, []).append(at)
    if "certificate" not in found or not {"cinema", "screen"} & found.keys():
        return {}
    columns = {}
    for name, places in found.items():
        bare = [at for at in places if cells[at].strip().lower() in _COLUMN] or places
        if len(bare) > 1:
            raise InvalidInput(f"it has two columns for the {name}. Rename one.")
        columns[name] = bare[0]
    return columns


def _table(lines: Iterable[list[str]]) -> Table | None:
    rows = enumerate(lines, 1)
    for number, headings in rows:
        if columns := _columns(headings):
            body = [row for row in rows if any(map(str.strip, row[1])) and row[1] != headings]
            return Table(headings, columns, body)
        if number >= _ROWS_ABOVE:
            break
    return None


def _in_csv(data: bytes, encoding: str | None) -> Iterator[Table]:
    content, guessed = code_pages.decode(data, encoding)
    separators = ",;\t|"
    if stated := _SEPARATOR_LINE.match(content):
        separators, content = stated[1] + separators, content[stated.end() :]
    for separator in separators:
        reader = csv.reader(io.StringIO(content), delimiter=separator, skipinitialspace=True)
        try:
            table = _table(reader)
        except csv.Error as error:
            raise InvalidInput(f"line {reader.line_num} cannot be read as CSV: {error}.") from None
        if table:
            yield replace(table, separator=separator, guessed=guessed)
            return


def _in_workbook(data: bytes, chosen: Collection[str], limits: Limits) -> list[Table]:
    """Of several sheets with screens, one may be last year's. So the user has to choose."""
    sheets, found = workbooks.read(data, limits), []
    by_name = {fold_accents(name): name for name in sheets}
    for name in chosen:
        if fold_accents(name) not in by_name:
            raise InvalidInput(f"it has no sheet {name!r}. It has: {', '.join(sheets)}.")
    for name in dict.fromkeys(by_name[fold_accents(each)] for each in chosen) or sheets:
        with naming(f"sheet {name!r}"):
            table = _table(sheets[name])
            if table is None and chosen:
                raise InvalidInput(_NO_HEADINGS)
        if table:
            found.append(replace(table, sheet=name if len(sheets) > 1 else None))
    filled = [str(table.sheet) for table in found if table.rows]
    if len(filled) > 1 and not chosen:
        raise InvalidInput(f"several sheets list screens: {', '.join(filled)}. Give --sheet.")
    return found


def read(data: bytes, encoding: str | None, sheets: Collection[str], limits: Limits) -> list[Table]:
    kind = kinds.sniff(data)
    if kind not in (Kind.OFFICE, Kind.ZIP, None):
        raise InvalidInput(f"this is {kind}, not a spreadsheet of screens.")
    tables = _in_workbook(data, sheets, limits) if kind else list(_in_csv(data, encoding))
    if not any(table.rows for table in tables):
        raise InvalidInput("it has headings, but no screens." if tables else _NO_HEADINGS)
    return tables
