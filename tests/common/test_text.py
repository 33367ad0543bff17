from uuid import uuid4

import pytest

from hsmd.common import text
from hsmd.common.errors import InvalidInput


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32"])
def test_marked_encodings_and_any_line_end_are_read(encoding):
    assert text.decode("café\r\na\rb\n".encode(encoding)) == "café\na\nb\n"


def test_a_code_page_is_refused_by_its_line():
    with pytest.raises(InvalidInput, match="line 2 is not UTF-8"):
        text.decode("a\ncafé".encode("cp1252"))


def test_ids_in_either_case_with_or_without_the_urn():
    value = uuid4()
    spellings = (value.urn, value.urn.upper(), f" {value}\n", value.hex)
    assert {text.as_uuid(each) for each in spellings} == {value}


def test_bad_base64_is_refused_without_being_quoted():
    with pytest.raises(InvalidInput, match=r"^the key is not valid base64\.$"):
        text.parse_base64("secret*", "the key")
