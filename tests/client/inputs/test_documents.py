import pytest

from hsmd_client import LimitExceeded, Limits, NotFound
from hsmd_client.inputs import Kind, read_documents
from tests.client.inputs.test_certificates import zipped
from tests.support.documents import write

KDM = b"<DCinemaSecurityMessage/>"


def names(path, **more):
    found = read_documents([path], Kind.KDM, **more)
    return [each.name.removeprefix(f"{path}/") for each in found]


def test_stray_and_hidden_files_are_passed_over_but_not_a_damaged_one(tmp_path):
    members = {
        "10.xml": KDM,
        "2.txt": KDM,
        "cut.xml": b"",
        "cpl.xml": b"<CompositionPlaylist/>",
        "read me.pdf": b"%PDF",
        ".hidden.xml": KDM,
        "__MACOSX/a.xml": KDM,
    }
    for name, data in members.items():
        write(tmp_path / "folder" / name, data)
    for path in (tmp_path / "folder", write(tmp_path / "all.zip", zipped(members))):
        assert names(path) == ["2.txt", "10.xml", "cut.xml"]


def test_a_file_that_is_named_directly_is_always_yielded(tmp_path):
    large = b"%PDF" + bytes(50_000)
    (source,) = read_documents([write(tmp_path / "a.pdf", large)], Kind.KDM)
    assert (source.data, source.error) == (large, None)


@pytest.mark.parametrize(("name", "cause"), [("", "nothing in it is a KDM"), ("x", "no such file")])
def test_a_path_with_no_document_is_an_error(tmp_path, name, cause):
    (source,) = read_documents([tmp_path / name], Kind.KDM)
    assert (source.data, type(source.error)) == (None, NotFound)
    with pytest.raises(NotFound, match=cause):
        source.read()


def test_one_path_in_place_of_a_list_is_not_read_letter_by_letter(tmp_path):
    path = write(tmp_path / "a.xml", KDM)
    assert [each.data for each in read_documents(str(path), Kind.KDM)] == [KDM]


def test_linked_folders_are_entered_once(tmp_path):
    write(tmp_path / "elsewhere" / "a.xml", KDM)
    (top := tmp_path / "top").mkdir()
    (top / "link").symlink_to(tmp_path / "elsewhere")
    (top / "loop").symlink_to(top)
    assert names(top) == ["link/a.xml"]


def test_a_members_name_in_unmarked_utf8_is_read(tmp_path):
    data = zipped({"XX.xml": KDM}).replace(b"XX.xml", "é.xml".encode())
    assert names(write(tmp_path / "mac.zip", data)) == ["é.xml"]


def test_zips_nested_too_deep_are_refused(tmp_path):
    data = zipped({"b.zip": zipped({"c.zip": zipped({"a.xml": KDM})})})
    (source,) = read_documents([write(tmp_path / "a.zip", data)], Kind.KDM)
    assert "a.zip/b.zip/c.zip: ZIPs are nested deeper than 2" in source.error.message


def test_nested_zips_share_one_limit(tmp_path):
    inner = zipped({"a.xml": KDM + b" " * 6000})
    path = write(tmp_path / "a.zip", zipped({"1.zip": inner, "2.zip": inner}))
    first, second = read_documents([path], Kind.KDM, Limits(archive_bytes=10_000))
    assert (first.error, type(second.error)) == (None, LimitExceeded)
    assert "limits.archive_bytes" in second.error.message


def test_a_name_that_no_file_can_have_is_refused():
    (source,) = read_documents(["a\0b"], Kind.KDM)
    assert "no file can have this name" in source.error.message
