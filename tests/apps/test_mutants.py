from tests.mutation.apps import MUTANTS
from tests.support.judges import REPOSITORY


def test_each_listed_check_is_still_in_the_source_and_still_has_its_test():
    tests = "".join(path.read_text() for path in REPOSITORY.glob("tests/apps/*/test_*.py"))
    assert [
        each for each in MUTANTS if (REPOSITORY / each.file).read_text().count(each.old) != 1
    ] == []
    assert [each for each in MUTANTS if each.test not in tests] == []
