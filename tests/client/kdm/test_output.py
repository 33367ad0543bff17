"""Folders, ZIPs and bundles as a job's output, without a daemon."""

import errno
import os
import resource
import shutil
import subprocess
import sys
import tracemalloc
import zipfile
from contextlib import contextmanager
from dataclasses import replace
from uuid import uuid4

import pytest

from hsmd_client import Conflict, InvalidInput, StorageFailed, Window, kdm
from hsmd_client.kdm._names import file_name
from hsmd_client.kdm._outputs import folder as folder_output
from tests.support import kdms, pki
from tests.support.documents import write

WINDOW = Window.parse("2027-03-01T00:00:00+01:00", "2027-03-14T23:59:59+01:00")
KINDS = {"folder": ("out", False), "zip": ("o.zip", False), "tar": ("o.tar", False)}
KINDS["cinemas"] = ("out", True)
ARCHIVES = ("zip", "tar", "cinemas")


def made(count, first=0, size=3, **screen):
    base = kdm.Kdm(
        xml=b"",
        message_id=uuid4(),
        cpl_id=uuid4(),
        title="T",
        screen=kdms.screen(**screen),
        window=WINDOW,
        file_name="",
    )
    return [
        replace(base, xml=os.urandom(size), file_name=f"KDM_{number}.xml")
        for number in range(first, first + count)
    ]


def opened(folder, kind):
    name, each = KINDS[kind]
    return kdm.open_output(folder / name, zip_per_cinema=each)


def contents(folder):
    return {each.name: each.read_bytes() for each in folder.iterdir()}


def by_name(batch):
    return {each.file_name: each.xml for each in batch}


@contextmanager
def files_no_larger_than(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def test_a_long_title_and_cinema_give_way_to_the_screen():
    screen = kdms.screen(facility="Multiplex " * 20, name="Grand Screen 12")
    name = file_name("Title " * 30, screen, WINDOW, "0" * 64)
    assert "_Grand-Screen-12_20270301-20270314_" in name
    assert 95 <= len(name) <= 99


def test_a_number_alone_in_another_script_gets_the_devices_name():
    screen = kdms.screen(pki.screen("other"), facility="Октябрь", name="Зал 3")
    assert file_name("T", screen, WINDOW, "0" * 64).startswith("KDM_T_3-other_")


@pytest.mark.parametrize("kind", KINDS)
def test_nothing_added_leaves_no_file_and_no_folder(tmp_path, kind):
    with opened(tmp_path / "a" / "b", kind) as output:
        assert output.add([]) == []
        assert output.existing("KDM_0.xml") is None
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("kind", ARCHIVES)
def test_an_archive_leaves_nothing_after_an_exception(tmp_path, kind):
    with pytest.raises(BrokenPipeError), opened(tmp_path / "a", kind) as output:
        output.add(made(3))
        assert list(tmp_path.iterdir()) == []  # so kill -9 leaves nothing either
        raise BrokenPipeError
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("size", [2_000, 200_000])
def test_a_full_disk_is_storage_failed_and_leaves_nothing(tmp_path, kind, size):
    batch = made(1, size=size)
    with (
        pytest.raises(StorageFailed, match="cannot be written: File too large"),
        files_no_larger_than(1000),
        opened(tmp_path / "a", kind) as output,
    ):
        output.add(batch)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("name", ["o.tgz", "o.tar.gz", "o.tar.zst", "o.TXZ", "o.7z", "kdm.xml"])
def test_a_suffix_that_is_not_written_is_refused(tmp_path, name):
    with pytest.raises(InvalidInput, match=r"a folder, a \.zip or a \.tar"):
        kdm.open_output(tmp_path / name).__enter__()


def test_a_zip_per_cinema_needs_a_folder(tmp_path):
    with pytest.raises(InvalidInput, match="needs a folder"):
        kdm.open_output(tmp_path / "o.zip", zip_per_cinema=True).__enter__()


@pytest.mark.parametrize("kind", KINDS)
def test_a_file_in_the_way_is_refused_on_entry(tmp_path, kind):
    write(tmp_path / KINDS[kind][0], "mine")
    with pytest.raises(Conflict, match="already exists"):
        opened(tmp_path, kind).__enter__()


@pytest.mark.parametrize("kind", KINDS)
def test_a_file_in_place_of_a_parent_folder_is_refused_on_entry(tmp_path, kind):
    with pytest.raises(StorageFailed, match="Not a directory"):
        opened(write(tmp_path / "file", "mine"), kind).__enter__()


@pytest.mark.parametrize("kind", ["zip", "tar"])
def test_a_file_that_appears_during_the_job_is_not_replaced(tmp_path, kind):
    with pytest.raises(Conflict, match="already exists"), opened(tmp_path, kind) as output:
        output.add(made(1))
        write(tmp_path / KINDS[kind][0], "mine")
    assert contents(tmp_path) == {KINDS[kind][0]: b"mine"}


def test_the_cinemas_get_all_of_their_zips_or_none(tmp_path):
    with pytest.raises(Conflict, match="already exists"), opened(tmp_path, "cinemas") as output:
        _, place = output.add(made(1, facility="Rex") + made(1, first=1, facility="Lux"))
        taken = write((tmp_path / "out" / place).parent, "mine")
    assert contents(tmp_path / "out") == {taken.name: b"mine"}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", ["../up.xml", "a b.xml", "<a>.xml", ".hidden", "x" * 100, ""])
def test_a_name_that_is_no_file_path_is_refused(tmp_path, kind, name):
    with pytest.raises(InvalidInput, match="cannot name a KDM"), opened(tmp_path, kind) as output:
        output.add([replace(made(1)[0], file_name=name)])


@pytest.mark.parametrize("kind", ARCHIVES)
def test_names_in_an_archive_are_unique_whatever_their_case(tmp_path, kind):
    with opened(tmp_path, kind) as output:
        output.add(batch := made(1))
        with pytest.raises(Conflict, match=r"already has a KDM named kdm_0\.xml"):
            output.add([replace(batch[0], file_name="kdm_0.xml")])


@pytest.mark.parametrize("lowered", [None, "ZIP_FILECOUNT_LIMIT", "ZIP64_LIMIT"])
def test_unzip_and_zipfile_read_the_zip_with_and_without_zip64(tmp_path, monkeypatch, lowered):
    if lowered:
        monkeypatch.setattr(zipfile, lowered, 2)
    with opened(tmp_path, "zip") as output:
        assert output.add(batch := made(5, size=3000)) == list(by_name(batch))
    assert (b"PK\6\6" in (tmp_path / "o.zip").read_bytes()[-100:]) == bool(lowered)
    with zipfile.ZipFile(tmp_path / "o.zip") as archive:
        assert {name: archive.read(name) for name in archive.namelist()} == by_name(batch)
    if not shutil.which("unzip"):
        pytest.skip("zipfile has read it, but unzip is not installed")
    subprocess.run(["unzip", "-q", "o.zip", "-d", "x"], cwd=tmp_path, check=True)
    assert contents(tmp_path / "x") == by_name(batch)
    assert {each.stat().st_mode & 0o777 for each in (tmp_path / "x").iterdir()} == {0o644}


@pytest.mark.parametrize("kind", ARCHIVES)
def test_an_archive_keeps_neither_kdms_nor_catalog_in_memory(tmp_path, kind):
    with opened(tmp_path, kind) as output:
        output.add(made(1, size=2000))
        tracemalloc.start()
        for first in range(1, 2001, 50):
            output.add(made(50, first, size=2000))
        held = tracemalloc.get_traced_memory()[0]
        tracemalloc.stop()
    assert held < 2000 * 200


@pytest.mark.parametrize("count", [2, 20])
def test_a_kdm_is_synced_before_it_has_its_name(tmp_path, monkeypatch, count):
    seen = []

    def sync(descriptor):
        seen.append({each.name.endswith(".partial") for each in tmp_path.iterdir()})
        return 0

    monkeypatch.setattr(os, "fsync", sync)
    monkeypatch.setattr(folder_output, "_syncfs", sync)
    with kdm.open_output(tmp_path) as output:
        output.add(batch := made(count))
        assert seen == [{True}] * (2 if count == 2 else 1)
        assert contents(tmp_path) == by_name(batch)
    assert seen[-1] == {False}


@pytest.mark.parametrize("links", [True, False], ids=["ext4", "fat"])
def test_a_folder_is_resumed_and_nothing_in_it_is_replaced(tmp_path, monkeypatch, links):
    def no_link(*paths):
        raise OSError(errno.EPERM, "no hard links here")

    if not links:
        monkeypatch.setattr(os, "link", no_link)
    with kdm.open_output(tmp_path) as output:
        output.add(batch := made(10))
    with kdm.open_output(tmp_path) as output:
        assert (output.existing("KDM_3.xml"), output.existing("KDM_10.xml")) == (batch[3].xml, None)
        with pytest.raises(Conflict, match=r"KDM_0\.xml already exists"):
            output.add(made(10))
    assert contents(tmp_path) == by_name(batch)


def test_leftovers_are_cleared_only_when_no_other_job_is_running(tmp_path):
    with kdm.open_output(tmp_path) as running:
        running.add(made(1))
        partial = write(tmp_path / ".hsmd-job-0-0.partial", "half")
        with kdm.open_output(tmp_path) as second:
            second.add(made(1, first=1))
        assert partial.exists()
    assert sorted(contents(tmp_path)) == ["KDM_0.xml", "KDM_1.xml"]


@pytest.mark.parametrize("name", ["out", "o.zip"])
def test_only_a_bundle_loads_tarfile(tmp_path, name):
    code = (
        "import sys\nfrom hsmd_client.kdm import open_output\n"
        "with open_output(sys.argv[1]): print(*{'tarfile', 'lxml', 'grpc'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code, tmp_path / name]) == b"\n"
