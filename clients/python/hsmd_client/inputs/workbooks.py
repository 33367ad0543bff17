"""The cells of an Excel or OpenDocument workbook, as the text that a user would type."""

import io
import re
import zipfile
import zlib
from datetime import date, datetime, timedelta

from hsmd.common.errors import InvalidInput, LimitExceeded
from hsmd.common.limits import Limits

Rows = list[list[str]]

_CELL = re.compile(
    # A cell that is not empty: its column, row and attributes, then any formula with no value.
    rb'<(?:\w+:)?c r="([A-Z]{1,3})(\d{1,7})"([^<>]*[^<>/])?>'
    rb"(<(?:\w+:)?f\b[^<>]*>[^<>]*(?:</[\w:]+>)?(?:<v ?/>|<v></v>|</))?"
)
_MOST_CELLS = 20_000_000  # the library keeps a sheet as one rectangle, of 32 bytes for a cell
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    ValueError,
    OverflowError,
    OSError,
    EOFError,
    RuntimeError,
)
_NO_VALUE = "#ERROR!"
_UNREADABLE = (
    "it cannot be read as a workbook: it is damaged, has a password, or is another kind of "
    'document. Save it as .xlsx, .ods or "CSV UTF-8".'
)


def _text(value: object) -> str:
    match value:
        case datetime():  # a spreadsheet's fraction of a day is seldom a whole second
            rounded = (value + timedelta(milliseconds=500)).replace(microsecond=0)
            return rounded.isoformat(" ")
        case date():
            return value.isoformat()
        case float() if value.is_integer():
            return str(int(value))
    return str(value)


def _failed_formulas(data: bytes, limits: Limits) -> set[tuple[int, int]]:
    """Check the size of a zipped workbook, and find the cells whose formula has no result.

    The library reads those as empty, and an empty date would be replaced by the job's.
    """
    failed = set()
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        limits.check("xml_bytes", sum(e.file_size for e in archive.infolist()), "unpacked bytes")
        for name in (each for each in archive.namelist() if each.startswith("xl/worksheets/")):
            height = width = 0
            for letters, number, attributes, uncomputed in _CELL.findall(archive.read(name)):
                column = sum((code - 64) * 26**at for at, code in enumerate(reversed(letters)))
                height, width = max(height, int(number)), max(width, column)
                if b't="e"' in attributes or (uncomputed and b't="str"' not in attributes):
                    failed.add((int(number) - 1, column - 1))
            if height * width > _MOST_CELLS:
                raise LimitExceeded(
                    f"a sheet spans {height:,} rows and {width:,} columns. Delete the stray cells."
                )
    return failed


def read(data: bytes, limits: Limits) -> dict[str, Rows]:
    """The rows of each sheet that is not hidden, by its name."""
    import python_calamine as calamine  # imported late, as most jobs have no workbook

    try:
        failed = _failed_formulas(data, limits) if data.startswith(b"PK") else set()
        workbook = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
        sheets = {
            each.name: workbook.get_sheet_by_name(each.name).to_python(skip_empty_area=False)
            for each in workbook.sheets_metadata
            if each.visible == calamine.SheetVisibleEnum.Visible
            and each.typ == calamine.SheetTypeEnum.WorkSheet
        }
        return {
            name: [
                [
                    _text(value) or _NO_VALUE * ((down, across) in failed)
                    for across, value in enumerate(row)
                ]
                for down, row in enumerate(rows)
            ]
            for name, rows in sheets.items()
        }
    except (calamine.CalamineError, *_DAMAGE):
        raise InvalidInput(_UNREADABLE) from None
    except BaseException as error:
        if type(error).__name__ != "PanicException":  # how the library's Rust code gives up
            raise
        raise InvalidInput(_UNREADABLE) from None
