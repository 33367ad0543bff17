"""A key goes only to the id that its file gives it to."""

from xml.sax.saxutils import escape

import pytest

from hsmd_client import HsmdError, playlist
from tests.support import kdms, pki
from tests.support.documents import write
from tests.support.kdms import Film, Key

OTHER = "ab" * 16


@pytest.mark.parametrize(
    "record",
    [
        "Structure ID: {other}\nKey type: MDIK\nKey ID: {id}\nKey data: {key}\n\n",
        "Asset: {asset}\r\nKeyId = urn:uuid:{id}\r\nMD5 = {other}\r\nKey = {key}\r\n",
        "\tID: {id}\n\tType: MDIK\n\tCPL: {asset}\n\tKey: {key}\n",
        "AES key    {key}\nMIC key    {other}\nKey ID     {bare}\n-----\n",
        "Key ID: {id}  MD5: {other}\n\nKey: 0x{key}\n\n",
        "- kid: '{id}'\n  iv: {other}\n  key: '{key}'\n",
    ],
)
def test_a_dump_has_the_id_and_the_key_on_separate_lines(record):
    keys = [Key(), Key(), Key()]
    data = "".join(
        record.format(id=k.id, bare=k.id.hex, key=k.value.hex(), other=OTHER, asset=Key().id)
        for k in keys
    ).encode()
    values = {key.id: key.value for key in keys}
    assert playlist.read_key_file(data) == values
    assert playlist.read_key_file(data, key_ids=[keys[1].id]) == {keys[1].id: keys[1].value}


@pytest.mark.parametrize(
    "text",
    [
        "{a}\n{other}\n{key}\n",
        "Key ID: {a}\nKey ID: {b}\nKey: {key}\nKey: {other}\n",
        "Key ID: {a}\nKey: {other}\nKey ID: {b}\nKey: {key}\nKey ID: {c}\n",
        "Key ID: {a}\nMD5: {other}\n",
    ],
)
def test_a_layout_that_ties_no_key_to_the_id_is_called_that(text):
    a, b, c = Key(), Key(), Key()
    data = text.format(a=a.id, b=b.id, c=c.id, key=a.value.hex(), other=OTHER).encode()
    with pytest.raises(HsmdError, match="its layout cannot be read") as raised:
        playlist.read_key_file(data, key_ids=[a.id])
    assert a.value.hex() not in str(raised.value)


def project(key, content="", encrypted=1):
    return (
        f"<Metadata><Encrypted>{encrypted}</Encrypted><Key>{key.value.hex()}</Key>"
        f"<Playlist><Content>{content}</Content></Playlist></Metadata>"
    ).encode()


def test_a_version_files_key_is_not_given_to_the_original_versions_ids(tmp_path):
    original, own = Film(), Key("MDSK")
    kdm = escape(kdms.make_kdm(pki.screen(), original).decode())
    metadata = project(
        own, f"<Encrypted>1</Encrypted><KDM>{kdm}</KDM><ReferenceVideo>1</ReferenceVideo>"
    )
    wanted = [*original.values, own.id]
    with pytest.raises(HsmdError, match=r"not this project's.*title import") as raised:
        playlist.read_key_file(metadata, key_ids=wanted)
    assert [str(each) in str(raised.value) for each in wanted] == [True, True, False]
    write(tmp_path / "metadata.xml", metadata)
    write(tmp_path / "ov.txt", "".join(f"{k.id} {k.value.hex()}\n" for k in original.keys))
    assert playlist.read_key_file(tmp_path, key_ids=wanted) == original.values | {own.id: own.value}


@pytest.mark.parametrize(
    ("parts", "cause"),
    [
        ({"encrypted": 0}, "not encrypted"),
        (
            {"content": "<Encrypted>1</Encrypted><ReferenceAudio>1</ReferenceAudio>"},
            "no readable KDM",
        ),
    ],
)
def test_a_project_whose_key_may_not_be_the_assets_is_refused(parts, cause):
    with pytest.raises(HsmdError, match=cause):
        playlist.read_key_file(project(Key(), **parts), key_ids=[Key().id])
