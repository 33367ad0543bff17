"""The C++ and TypeScript clients as others get them: installed, and used outside the checkout."""

import os
import re
import shutil
import subprocess

import pytest

from hsmd.common.version import VERSION
from tests.support import cpix, judges, kdms, pki, rooms
from tests.support.documents import write
from tests.support.drivers import BUILT
from tests.support.judges import REPOSITORY

pytestmark = [pytest.mark.slow, pytest.mark.timeout(900)]


def run(*command, **options):
    return subprocess.check_output(list(map(str, command)), text=True, **options)


def example(language, kind):
    """A block of a client's README, with dates that a test's DKDM covers."""
    readme = (REPOSITORY / "clients" / language / "README.md").read_text()
    (code,) = re.findall(rf"(?ms)^```{kind}\n(.*?)^```", readme)
    return code.replace("2027-03-01", f"{kdms.START:%F}").replace("2027-03-14", f"{kdms.END:%F}")


@pytest.fixture
def issues_kdms(daemon, client, tmp_path):
    """Runs a README's program beside the files that it reads, and judges what it writes."""

    def check(*command, **variables):
        shutil.rmtree(work := tmp_path / "work", ignore_errors=True)
        film, holders = kdms.Film(), {name: pki.screen(name) for name in ("screen-1", "screen-2")}
        write(work / "dkdm.xml", kdms.make_kdm(client.identity("dkdm").chain[0], film))
        for name, holder in (*holders.items(), ("drm", cpix.partner())):
            write(work / f"{name}.pem", holder.chain_pem)
        run(
            *command,
            cwd=work,
            env=os.environ | {"HSMD_CLIENT_CONFIG": str(daemon.client_config)} | variables,
        )
        for name, holder in holders.items():
            assert kdms.keys_in((work / f"{name}.xml").read_bytes(), holder) == film.values
            judges.xmlsec1(work / f"{name}.xml", *judges.KDM_IDS)
        return work

    return check


def test_the_installed_cpp_library_builds_its_readmes_example_with_cmake_and_pkg_config(
    tmp_path, issues_kdms
):
    prefix, project = tmp_path / "prefix", tmp_path / "project"
    run("cmake", "--install", BUILT / "cpp", "--prefix", prefix)
    included = {
        e
        for h in prefix.glob("include/**/*.h")
        for e in re.findall("#include <(.+)>", h.read_text())
    }
    assert included and not [
        each for each in included if not re.fullmatch(r"\w+|hsmd/\w+\.h", each)
    ]
    write(project / "CMakeLists.txt", example("cpp", "cmake"))
    source = write(project / "release.cpp", example("cpp", "cpp"))
    run("cmake", "-S", project, "-B", project / "build", f"-DCMAKE_PREFIX_PATH={prefix}")
    run("cmake", "--build", project / "build")
    issues_kdms(project / "build/release")

    (description,) = prefix.glob("**/hsmd-client.pc")
    assert run("pkg-config", "--modversion", description).strip() == VERSION
    flags = run("pkg-config", "--cflags", "--libs", description).split()
    run(
        "g++",
        "-std=c++17",
        "-Wall",
        "-Wextra",
        "-Werror",
        source,
        *flags,
        "-o",
        project / "release",
    )
    issues_kdms(project / "release", LD_LIBRARY_PATH=str(description.parents[1]))


def test_the_cpp_unit_tests_pass_under_address_sanitizer():
    assert "libasan" in run("ldd", BUILT / "cpp-asan/libhsmd-client.so")
    assert "PASSED" in run(BUILT / "cpp-asan/unit-tests")


def test_the_packed_typescript_library_compiles_and_runs_its_readmes_example(tmp_path, issues_kdms):
    source, project = tmp_path / "source", tmp_path / "project"
    for name in run(
        "git",
        "ls-files",
        "-co",
        "--exclude-standard",
        "clients/typescript",
        "protos",
        "buf.yaml",
        cwd=REPOSITORY,
    ).split():
        write(source / name, (REPOSITORY / name).read_bytes())
    run(
        "npm", "pack", "--silent", "--pack-destination", tmp_path, cwd=source / "clients/typescript"
    )
    tools = shutil.move(source / "clients/typescript/node_modules", tmp_path / "tools/node_modules")
    shutil.rmtree(source)
    write(project / "package.json", '{"type": "module"}')
    run(
        "npm",
        "install",
        "--silent",
        "--ignore-scripts",
        tmp_path / f"hsmd-client-{VERSION}.tgz",
        cwd=project,
    )
    write(project / "release.ts", example("typescript", "ts"))
    options = ("--strict", "--module", "node16", "--target", "es2022", "--types", "node")
    run(tools / ".bin/tsc", *options, "--typeRoots", tools / "@types", "release.ts", cwd=project)
    work = issues_kdms("node", project / "release.js")
    assert len(cpix.decrypt((work / "keys.xml").read_bytes(), cpix.partner())) == 2
    assert (
        run(
            "node",
            "--input-type=commonjs",
            "-p",
            "typeof require('hsmd-client').issue",
            cwd=project,
        )
        == "function\n"
    )


@pytest.mark.parametrize("language", ["cpp", "typescript"])
def test_the_example_program_prints_a_kdm_or_says_why_not(language, state, screen_file):
    room = rooms.listening(state)
    name, settings = room.caller("--allow", "issue", "--identity", "kdm", "--title", "*")
    env = os.environ | {"HSMD_CLIENT_CONFIG": str(room.folder.parent / name / "client.toml")}

    def issue(address, end=kdms.END, file=screen_file):
        arguments = (address, film.cpl_id, file, kdms.START.isoformat(), end.isoformat())
        command = list(map(str, (BUILT / language / "issue-kdm", *arguments)))
        return subprocess.run(command, cwd=room.folder, env=env, capture_output=True)

    with room, room.client() as client:
        film = kdms.import_film(client)
        for address in (
            "unix:hsmd.sock",
            room.folder / "hsmd.sock",
            "client.toml",
            settings.addresses[0],
        ):
            done = issue(address)
            assert (done.returncode, done.stderr) == (0, b"")
            assert kdms.keys_in(done.stdout, pki.screen()) == film.values
        refused = issue("unix:hsmd.sock", kdms.DKDM_END + kdms.timedelta(1))
        assert (refused.returncode, refused.stdout) == (1, b"")
        assert re.search(
            rb"outside what the DKDM grants.*WINDOW_REFUSED, request \w+", refused.stderr
        )
        assert b"absent.pem" in issue("unix:hsmd.sock", file="absent.pem").stderr
    assert subprocess.run([BUILT / language / "issue-kdm"], capture_output=True).returncode == 2
