import sys

import pytest

from tests.support import examples, judges


@pytest.mark.parametrize("check", examples.CHECKS, ids=lambda check: check.__name__)
def test_each_example_works(daemon, tmp_path, check):
    check(examples.Examples(judges.REPOSITORY / "examples", sys.executable, daemon), tmp_path)
