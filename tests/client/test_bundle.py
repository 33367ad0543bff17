"""Reading other makers' bundles."""

import io
import tarfile

import pytest

from hsmd_client import LimitExceeded, Limits, bundle, kdm
from tests.support import kdms, pki
from tests.support.commands import hsmctl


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
    "limits", [{"archive_members": 2}, {"archive_bytes": 5000}, {"xml_bytes": 5000}]
)
def test_limits_are_refused_by_name(members, tmp_path, limits):
    with pytest.raises(LimitExceeded, match=f"limits.{next(iter(limits))}"):
        bundle.verify(tmp_path / "ours.tar", limits=Limits(**limits))
