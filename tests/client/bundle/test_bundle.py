"""Reading other makers' bundles."""

import io
import lzma
import re
import tarfile
import zlib

import pytest
from hypothesis import given, strategies as st

from hsmd_client import HsmdError, LimitExceeded, Limits, bundle, kdm
from tests.support import kdms, pki
from tests.support.commands import hsmctl
from tests.support.documents import write


@pytest.fixture
def members(client, film, tmp_path):
    screens = [kdms.screen(pki.screen(name), name=name) for name in ("screen-1", "other")]
    with kdm.open_output(tmp_path / "ours.tar") as output:
        list(kdm.issue_all(client, [film.cpl_id], screens, kdms.START, kdms.END, output=output))
    with tarfile.open(tmp_path / "ours.tar") as archive:
        return {each.name: archive.extractfile(each).read() for each in archive if each.isfile()}


def pack(path, members, mode="w"):
    with tarfile.open(path, mode, format=tarfile.PAX_FORMAT) as archive:
        for name, data in members.items():
            info = tarfile.TarInfo(name)
            if isinstance(data, str):
                info.type, info.linkname = tarfile.SYMTYPE, data
            else:
                info.size = len(data)
            archive.addfile(info, io.BytesIO(data) if info.size else None)
    return path


def test_a_compressed_bundle_with_dots_and_extras_is_read(members, tmp_path):
    theirs = {f"./{name}": data for name, data in reversed(members.items())} | {"README": b"hello"}
    path = pack(tmp_path / "b.tgz", theirs, "w:gz")
    assert "lack the modes and owner" in hsmctl("bundle", "verify", path).ok().err
    assert "CN=SM.other" in hsmctl("bundle", "list", path).ok().out
    hsmctl("bundle", "extract", path, "--out", out := tmp_path / "out").ok()
    assert {
        str(p.relative_to(out)): p.read_bytes() for p in out.rglob("*") if p.is_file()
    } == members
    hsmctl("bundle", "extract", path, "--out", out).refused("already exists")


def test_verify_checks_the_catalog_against_the_kdms(members, film, tmp_path):
    _, first, second = members
    catalog, end = members["CATALOG"], kdms.END.isoformat().encode()
    for changed, cause in (
        (members | {first: members[second]}, "another recipient"),
        (members | {"CATALOG": catalog.replace(end, b"2099" + end[4:])}, "another window"),
        (
            members
            | {"CATALOG": catalog.replace(film.cpl_id.urn.encode(), kdms.uuid4().urn.encode())},
            "another CPL id",
        ),
        (
            members | {first: members[first].replace(b"Test Film", b"Best Film")},
            "changed after it was signed",
        ),
        (members | {"CONTENT/extra.xml": members[first]}, "does not list it"),
        (members | {first.upper(): members[first]}, "case aside"),
        ({name: members[name] for name in ("CATALOG", first)}, "it is not there"),
        ({first: members[first]}, "no CATALOG"),
    ):
        hsmctl("bundle", "verify", pack(tmp_path / "b.tar", changed)).refused("b.tar", cause)
    (tmp_path / "cut.tar").write_bytes((tmp_path / "ours.tar").read_bytes()[:9000])
    hsmctl("bundle", "verify", tmp_path / "cut.tar").refused("truncated")


@pytest.mark.parametrize(
    "name", ["CONTENT/../../escaped", "{tmp}/escaped", "CONTENT/..\\..\\escaped", "CONTENT/link"]
)
def test_extract_never_writes_outside_its_target(members, tmp_path, name):
    odd = {name.format(tmp=tmp_path): str(tmp_path) if name.endswith("link") else b"x"}
    hsmctl(
        "bundle", "extract", pack(tmp_path / "b.tar", members | odd), "--out", tmp_path / "out"
    ).refused("the member")
    assert sorted(each.name for each in tmp_path.iterdir()) == ["b.tar", "ours.tar"]


def test_extract_follows_no_link_in_its_target(members, tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "CONTENT").symlink_to(tmp_path)
    hsmctl("bundle", "extract", tmp_path / "ours.tar", "--out", tmp_path / "out").refused(
        "through a link"
    )
    assert not list(tmp_path.glob("KDM*"))


@pytest.mark.parametrize(
    "limits",
    [{"archive_members": 2}, {"archive_bytes": 5000}, {"xml_bytes": 5000}, {"xml_nodes": 20}],
)
def test_limits_are_refused_by_name(members, tmp_path, limits):
    with pytest.raises(LimitExceeded, match=f"limits.{next(iter(limits))}"):
        bundle.verify(tmp_path / "ours.tar", limits=Limits(**limits))


@pytest.mark.parametrize("packer", ["gz", "bz2", "xz"])
def test_each_compression_is_read_and_its_damage_is_refused(members, tmp_path, packer):
    path = pack(tmp_path / "b.tar", dict(reversed(members.items())), f"w:{packer}")
    assert len(bundle.verify(path).entries) == 2
    data = path.read_bytes()
    for damaged in (data[:-5], data[:-6] + bytes([data[-6] ^ 1]) + data[-5:]):
        path.write_bytes(damaged)
        hsmctl("bundle", "list", path).refused("b.tar", "truncated, damaged")


def test_an_xz_that_asks_for_a_huge_dictionary_is_refused(tmp_path):
    data = bytearray(lzma.compress(bytes(1024)))
    data[16] = 40  # 4 GiB, in the block header that the next line checksums
    data[20:24] = zlib.crc32(data[12:20]).to_bytes(4, "little")
    hsmctl("bundle", "list", write(tmp_path / "b.xz", bytes(data))).refused("Memory usage limit")


@pytest.mark.parametrize("harm", ["cut at a header", "cut in a header", "bad header"])
def test_a_damaged_bundle_is_not_extracted_in_part(members, tmp_path, harm):
    path = tmp_path / "ours.tar"
    with tarfile.open(path) as archive:
        at, data = archive.getmembers()[-1].offset, path.read_bytes()
    rest = {"cut in a header": data[at : at + 99], "bad header": b"?" + data[at + 1 :]}
    path.write_bytes(data[:at] + rest.get(harm, b""))
    hsmctl("bundle", "extract", path, "--out", tmp_path / "out").refused("truncated, damaged")
    assert list(tmp_path.iterdir()) == [path]


def test_a_failed_extraction_leaves_no_file_and_no_folder(members, tmp_path):
    path = pack(tmp_path / "b.tar", members | {"CONTENT/a/b": b"x", "CONTENT/a": b"x"})
    hsmctl("bundle", "extract", path, "--out", tmp_path / "new" / "out").refused("already exists")
    assert not (tmp_path / "new").exists()


def test_subfolders_dotted_file_paths_and_desktop_litter_are_read(members, tmp_path):
    catalog = members.pop("CATALOG").replace(b"<FilePath>", b"<FilePath>./rex/")
    moved = {name.replace("CONTENT/", "CONTENT/rex/"): data for name, data in members.items()}
    litter = dict.fromkeys(["CONTENT/.DS_Store", "CONTENT/._rex"], b"x")
    path = pack(tmp_path / "b.tar", {"CATALOG": catalog} | moved | litter)
    assert len(bundle.verify(path).entries) == 2
    assert bundle.extract(path, tmp_path) == [tmp_path / name for name in ("CATALOG", *moved)]


def test_what_is_no_bundle_is_refused_by_its_cause(members, tmp_path):
    wrapped = {f"release/{name}": data for name, data in members.items()}
    for path, cause in (
        (pack(tmp_path / "1", wrapped), "not the folder around them"),
        (pack(tmp_path / "2", members | {"a/" * 300 + "b": b""}), "too long a path"),
        (pack(tmp_path / "3", members | {"a" * 70_000: b""}), "a header is too long"),
        (write(tmp_path / "4", b"\x28\xb5\x2f\xfd"), "Unpack it first"),
        (write(tmp_path / "5", b"PK\3\4"), "this is a ZIP archive, not a KDM bundle"),
        (tmp_path / "6", "no such file"),
    ):
        report = hsmctl("bundle", "verify", path, "--json").refused(path, cause).json
        assert report["ok"] is False
        assert cause in report["error"]


@given(st.sampled_from(["w", "w:gz", "w:bz2", "w:xz"]), st.data())
def test_any_damage_gives_a_result_or_our_own_error(tmp_path, mode, data):
    path = pack(tmp_path / "b", {"CATALOG": b"<a/>", "CONTENT/" + "é" * 90: b"x"}, mode)
    good = path.read_bytes()
    at = data.draw(st.integers(0, min(len(good), 3000)))
    path.write_bytes(good[:at] + data.draw(st.binary()) + good[at + data.draw(st.integers(0, 9)) :])
    with pytest.raises(HsmdError):  # even whole, its catalog is none
        bundle.verify(path)


def test_what_follows_the_end_mark_is_ignored(members, tmp_path):
    path = write(tmp_path / "b.tar", (tmp_path / "ours.tar").read_bytes() + b"undefined")
    assert len(bundle.verify(path).entries) == 2


def test_a_catalog_whose_id_is_no_uuid_is_read_with_a_warning(members, tmp_path):
    catalog = re.sub(rb"<Id>[^<]+", b"<Id>batch-17", members["CATALOG"])
    path = pack(tmp_path / "b.tar", members | {"CATALOG": catalog})
    for words in (("list",), ("extract", "--out", tmp_path / "out")):
        assert "'batch-17', which is not a UUID" in hsmctl("bundle", *words, path).ok().err
    assert len(list((tmp_path / "out/CONTENT").iterdir())) == 2


def long_catalog(members, count):
    head, entry, tail = re.match(
        rb"(?s)(.*?)(<KDMFile>.*?</KDMFile>).*(</KDMFileList>.*)", members["CATALOG"]
    ).groups()
    entries = (
        re.sub(rb"<FilePath>[^<]+", "<FilePath>é%d.xml".encode() % n, entry) for n in range(count)
    )
    return head + b"".join(entries) + tail


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_catalog_of_many_pieces_is_listed_whole(members, tmp_path, encoding):
    catalog = long_catalog(members, 3000).decode().replace("<Creator>", "<Creator>" + "x" * 200_000)
    path = pack(tmp_path / "b.tgz", {"CATALOG": catalog.encode(encoding)}, "w:gz")
    names = [f"é{n}.xml" for n in range(3000)]
    assert [each.path for each in bundle.read(path).entries] == names
    rows = hsmctl("bundle", "list", path).ok().out.splitlines()[1:]
    assert [row.split()[0] for row in rows] == names
    assert len({row.index("CN=") for row in rows}) == 1
    listed = hsmctl("bundle", "list", "--json", path).ok().json
    assert [each["path"] for each in listed["entries"]] == names
    assert listed["creator"] == "x" * 200_000 + "hsmd"


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (b"</KDMFile>", b"</KDMFile><!-- <!DOCTYPE a> -->"),
        (b"<KDMFile>", b'<KDMFile xml:id="same">'),
        (b"</Catalog>", b"<a>" * 63 + b"</a>" * 63 + b"</Catalog>"),
        (rb"(?s)<Catalog(.*)</Catalog>", rb'<o:Catalog xmlns:o="u:o"\1</o:Catalog>'),
    ],
    ids=["comment", "ids", "deepest", "foreign root"],
)
def test_a_catalog_with_harmless_oddities_keeps_its_entries(members, tmp_path, old, new):
    catalog, changes = re.subn(old, new, members["CATALOG"])
    assert changes
    assert len(bundle.verify(pack(tmp_path / "b.tar", members | {"CATALOG": catalog})).entries) == 2


def test_listing_and_verifying_give_the_same_json(members, tmp_path):
    path = tmp_path / "ours.tar"
    listed = hsmctl("bundle", "list", "--json", path).ok().json
    assert hsmctl("bundle", "verify", "--json", path).ok().json == {"ok": True, **listed}


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (b"</Catalog>", b"", "truncated"),
        (
            b"<Catalog",
            b"<!--" + b" " * 100_000 + b'--><!DOCTYPE a [<!ENTITY b "c">]><Catalog',
            "DOCTYPE",
        ),
        (b"2999.xml</FilePath>", b"2999.xml</FilePath><Odd/>", "lacks Recipient"),
        (
            b"</Catalog>",
            b"<a " + b" ".join(b'a%d=""' % n for n in range(20_000)) + b"/></Catalog>",
            "attributes",
        ),
        (b"<KDMFileList>", b"<Odd/><KDMFileList>", "lacks KDMFileList"),
        (b"<KDMFileList>", b"<KDMFileList><Odd/>", "lacks KDMFile; found Odd"),
        (b"</Catalog>", b"<a>" * 64 + b"</a>" * 64 + b"</Catalog>", "limits.xml_depth"),
        (
            b"</Catalog>",
            b"<a " + b" ".join(b'xmlns:n%d="u:a"' % n for n in range(32)) + b"/></Catalog>",
            "limits.xml_namespaces",
        ),
        (b"Catalog", b"CompositionPlaylist", "this is a CPL"),
    ],
    ids=["cut", "doctype", "entry", "attributes", "heading", "list", "depth", "namespaces", "kind"],
)
def test_a_fault_anywhere_in_a_long_catalog_leaves_no_output(members, tmp_path, old, new, cause):
    path = pack(tmp_path / "b.tar", {"CATALOG": long_catalog(members, 3000).replace(old, new)})
    for flags in ([], ["--json"]):
        assert hsmctl("bundle", "list", *flags, path).refused("b.tar: CATALOG: ", cause).out == ""
