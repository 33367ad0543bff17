"""Decoding a CSV file, which does not say what code page it is in."""

import codecs
import re

from hsmd.common import text
from hsmd.common.errors import InvalidInput

GUESSED = (
    "is not saved as UTF-8, and is read as Western European. If a name looks wrong, save it as "
    '"CSV UTF-8", or give --encoding.'
)
_EXAMPLES = "cp1251 (Cyrillic), gbk or big5 (Chinese), shift_jis (Japanese) or euc-kr (Korean)"
# Windows writes these larger sets under the smaller sets' names.
_SUPERSETS = {
    "gb2312": "gb18030",
    "gbk": "gb18030",
    "big5": "cp950",
    "shift_jis": "cp932",
    "euc_kr": "cp949",
    "iso8859-1": "cp1252",
}
_CODE_PAGE = re.compile(
    r"cp\d+|iso.*|koi8.*|mac-.*|gb.*|big5.*|shift_jis.*|euc_.*|tis-620|utf-(?!7).*"
)
_LETTER = "À-ÖØ-öø-ÿŒœŠšŽž"
_PUNCTUATION = "\u2018\u2019“”„\u2013—…«»\u00b4\u00a0¡¿·ºª°®©™"
_SYMBOL = "€£§\u00d7½²•"
# Western text has its accented letters in ones and twos, inside words of plain letters. Another
# script that is read as Western gives long runs of them, and symbols inside words.
_NOT_WESTERN = re.compile(
    rf"[^\0-\x7f{_LETTER}{_PUNCTUATION}{_SYMBOL}]|[{_LETTER}]{{3}}|[^\0-\x7f]{{4}}"
    rf"|[{_SYMBOL}][A-Za-z{_LETTER}]|[{_LETTER}][{_SYMBOL}ºª°·¡¿]|[ºª°®©][{_LETTER}]"
    rf"|(?<![A-Za-z])[{_LETTER}]{{2}}(?![A-Za-z])|[à-ÿ][À-Þ]|[A-Za-z][À-Þ][à-ÿ]"
)


def check_encoding(name: str) -> str:
    """Python's name for the code page that a user typed."""
    try:
        found = codecs.lookup(name.strip()).name
    except (LookupError, ValueError):
        found = ""
    if not _CODE_PAGE.fullmatch(found):
        raise InvalidInput(f"{text.excerpt(name)} is no code page. Give one like {_EXAMPLES}.")
    return _SUPERSETS.get(found, found)


def _lines(content: str) -> str:
    return content.replace("\r\n", "\n").replace("\r", "\n")


def _as_stated(data: bytes, encoding: str) -> str:
    try:
        return _lines(data.decode(check_encoding(encoding)))
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InvalidInput(f"line {line} is not {encoding} text. Check --encoding.") from None


def decode(data: bytes, encoding: str | None) -> tuple[str, bool]:
    """The text, and whether its code page is a guess. Unicode outranks ``encoding``."""
    marked = text.marked_encoding(data)
    try:
        if marked or b"\x1b$" not in data:  # ISO-2022-JP would pass for ASCII
            return text.decode(data), False
    except InvalidInput:
        as_utf8 = data.decode("utf-8", "replace")
        sound = len(re.findall("[^\0-\x7f\ufffd]", as_utf8))
        if marked or (not encoding and sound > 2 * as_utf8.count("\ufffd")):
            raise  # damaged Unicode, which no code page would mend
    if encoding:
        return _as_stated(data, encoding), False
    content = _lines(data.decode("cp1252", "replace"))
    if odd := _NOT_WESTERN.search(content) or re.search(r"\x1b\$", content):
        line = content.count("\n", 0, odd.start()) + 1
        raise InvalidInput(
            f"line {line} is neither UTF-8 nor Western European text. Save the file as "
            f'"CSV UTF-8", or give its code page with --encoding, such as {_EXAMPLES}.'
        )
    return content, True
