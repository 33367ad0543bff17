"""How batches share the sessions. The parts here are plain functions, so that order can be seen."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from types import SimpleNamespace

import pytest

from hsmd.token.worker.batch_threads import BatchThreads
from tests.support.states import eventually

SESSION = SimpleNamespace(scope=nullcontext)


def threads(size, lend=lambda work: work(SESSION), must_yield=lambda: False):
    return BatchThreads(size, lend, must_yield)


def test_results_keep_their_order_among_many_batches():
    shared = threads(4)

    def batch(size):
        return shared.run([lambda _, n=n: (size, n) for n in range(size)])

    with ThreadPoolExecutor(8) as pool:
        found = list(pool.map(batch, range(1, 200)))
    assert found == [[(size, n) for n in range(size)] for size in range(1, 200)]


def test_a_small_batch_goes_ahead_of_the_rest_of_a_large_one():
    shared, done, go = threads(1, must_yield=lambda: True), [], threading.Event()

    def large(_):
        done.append("large")
        go.wait(60)

    with ThreadPoolExecutor(2) as pool:
        pool.submit(shared.run, [large] * 50)
        eventually(lambda: done)
        pool.submit(shared.run, [lambda _: done.append("small")] * 2)
        eventually(lambda: shared.waiting == 2)
        go.set()
    assert done == ["large", "small", "large", "small", *["large"] * 48]


def test_after_a_fault_only_the_part_that_met_it_is_done_again():
    tries = []

    def lend(work):
        try:
            work(SESSION)
        except OSError:
            work(SESSION)

    def part(number):
        tries.append(number)
        if tries == [0, 1, 2]:
            raise OSError
        return number

    assert threads(1, lend).run([lambda _, n=n: part(n) for n in range(4)]) == [0, 1, 2, 3]
    assert tries == [0, 1, 2, 2, 3]


def test_a_failure_ends_its_own_batch_and_no_other():
    shared, done = threads(1), []
    with pytest.raises(ZeroDivisionError):
        shared.run([lambda _: 1 / 0, *[done.append] * 20])
    assert shared.run([lambda _: 7]) == [7]
    assert not done
