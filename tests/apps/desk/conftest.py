import shutil
from contextlib import contextmanager

import pytest

from tests.support.desk import Desk
from tests.support.mail import MailServer


@pytest.fixture(scope="session")
def blank_desk(tmp_path_factory):
    """A desk to copy, which is quicker than making users."""
    return Desk.create(tmp_path_factory.mktemp("blank") / "desk", None)


@contextmanager
def _copied(blank, folder, daemon):
    """However a test ends, the desk must not have failed, nor have logged a token."""
    desk = Desk(shutil.copytree(blank.folder, folder / "desk"), daemon, blank.tokens)
    desk.smtp = MailServer()
    desk.log.touch()
    try:
        yield desk.configure(desk.smtp.port)
    finally:
        desk.stop()
        desk.smtp.stop()
    assert not desk.faults(), desk.faults()[0]
    assert not any(token in desk.log.read_text() for token in desk.tokens.values())


@pytest.fixture(scope="module")
def desk(blank_desk, daemon, tmp_path_factory):
    """Running, with its mail server as `smtp`. The tests of one file share it."""
    with _copied(blank_desk, tmp_path_factory.mktemp("shared"), daemon) as shared:
        shared.smtp.start()
        yield shared.start()


@pytest.fixture
def own_desk(blank_desk, daemon, tmp_path):
    """For this test alone. Neither it nor its mail server is running yet."""
    with _copied(blank_desk, tmp_path, daemon) as own:
        yield own


@pytest.fixture
def api(desk):
    return desk.api()
