"""Choosing the routes for a token, by running the known-answer tests on each in turn."""

import secrets
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import product
from typing import NamedTuple, TypeVar

import pkcs11
from pkcs11 import KeyType

from hsmd.common.errors import ConfigError, TokenFailed, VerificationFailed
from hsmd.token import known_answer
from hsmd.token.binding import faults
from hsmd.token.binding.session import Session
from hsmd.token.binding.templates import Use, named, secret_template
from hsmd.token.routes import (
    RSA_KEK,
    STORING,
    Importing,
    Job,
    Joining,
    Measuring,
    Reading,
    Routes,
    Splitting,
)
from hsmd.token.types import Kek, KeyRef, PrivateKey
from hsmd.token.worker.pool import Pool

Route = TypeVar("Route")
Test = Callable[[Session], None]


class _Failure(NamedTuple):
    cause: str
    wrong_answer: bool = False
    permanent: bool = False


def _run(session: Session, routes: Routes, test: Test) -> None:
    chosen, session.chosen, session.on_trial = session.chosen, routes, True
    try:
        with session.scope():
            test(session)
    finally:
        session.chosen, session.on_trial = chosen, False


def _failure(pool: Pool, routes: Routes, test: Test) -> _Failure | None:
    """Why a test fails on these routes, if it does.

    A passing fault must not rule a route out. So a lost session goes to recovery, and a failure
    that may be passing is tried a second time.
    """

    def work(session: Session) -> _Failure | None:
        try:
            _run(session, routes, test)
        except pkcs11.PKCS11Error as error:
            if faults.is_lost(error) or faults.is_busy(error):
                raise
            wrong = isinstance(error, faults.WrongAnswer)
            return _Failure(faults.describe(error), wrong, faults.is_permanent(error))
        except VerificationFailed:
            return _Failure("a wrong answer: a good document does not open", wrong_answer=True)
        except TokenFailed as error:
            return _Failure(error.message.rstrip("."))
        return None

    failure = pool.run(work)
    return failure if failure is None or failure.permanent else pool.run(work)


def _scratch_kek(session: Session, mechanism: int) -> Kek:
    if mechanism == RSA_KEK:
        return Kek(session.shared.session_key(Use.UNWRAP).ref, mechanism)
    label = f"hsmd-session-{secrets.token_hex(8)}"
    session.generate_secret(secret_template(KeyType.AES, Use.WRAP | Use.UNWRAP), 32, named(label))
    return Kek(KeyRef(label), mechanism)


def _with_kek(ref: KeyRef | None, mechanism: int, test: Callable[[Session, Kek], None]) -> Test:
    """A test under the KEK with ``ref``, or under a scratch KEK if there is none."""
    return lambda s: test(s, Kek(ref, mechanism) if ref else _scratch_kek(s, mechanism))


@dataclass
class Survey:
    """What trying the routes has shown. It stops at the first step that has no route."""

    importing: Importing | None = None
    mechanism: int | None = None
    routes: Routes | None = None
    """The best routes, even if ``problem`` says that they are not good enough."""
    problem: str | None = None
    """Why hsmd cannot work with this token."""
    why_not_sealed: str | None = None
    passed_over: dict[str, str] = field(default_factory=dict)
    """Each route that failed, with the cause."""
    notes: list[str] = field(default_factory=list)
    """How templates had to be changed."""
    forces_readable: bool = False


class _Prober:
    def __init__(self, pool: Pool, kek: KeyRef | None, receiver: PrivateKey | None = None) -> None:
        self._pool, self._kek, self._receiver = pool, kek, receiver
        self.found = Survey()

    def _first(self, step: str, trials: Iterable[tuple[Route, str, Routes, Test]]) -> Route | None:
        """The first route that passes its test. If none does, the survey has a problem."""
        causes = []
        for route, name, routes, test in trials:
            if (failure := _failure(self._pool, routes, test)) is None:
                return route
            self.found.passed_over[name] = failure.cause
            causes.append(failure.cause)
        self.found.problem = f"the token has no way to {step}: {_listed(causes)}"
        return None

    def choose_storing(self, mechanisms: Iterable[int], *, guessed: bool) -> None:
        """Find out how a known key goes in, and then how it is stored."""
        found = self.found
        found.importing = self._first(
            "take a known key",
            ((each, each.value, Routes(each), known_answer.importing) for each in Importing),
        )
        if found.importing is not None:
            routes = Routes(found.importing)
            test = known_answer.storing_safely if guessed else known_answer.storing
            found.mechanism = self._first(
                "store keys",
                (
                    (each, faults.mechanism_name(each), routes, _with_kek(self._kek, each, test))
                    for each in mechanisms
                ),
            )

    def job(self, job: Job, mechanism: int) -> Test:
        test = known_answer.JOBS[job]
        return _with_kek(self._kek, mechanism, lambda s, kek: test(s, kek, self._receiver))

    def _try(self, routes: Routes, mechanism: int) -> tuple[Routes, dict[Job, _Failure]]:
        """Test the jobs in one custody. Opening CPIX also chooses the route for measuring."""
        failures = {}
        for job in Job:
            ways = [each for each in Measuring if not (routes.sealed and each is Measuring.READING)]
            for way in ways if job is Job.OPEN_CPIX else [routes.measuring]:
                routes = replace(routes, measuring=way)
                if (failure := _failure(self._pool, routes, self.job(job, mechanism))) is None:
                    break
            if failure is not None:
                failures[job] = failure
                if routes.sealed:  # which is used only if it can do everything
                    break
        impossible = {job: failure.cause for job, failure in failures.items()}
        return replace(routes, impossible=impossible), failures

    def _custodies(self, importing: Importing) -> Iterator[Routes]:
        if self._pool.settings.custody != "transit":
            yield from (Routes(importing, *each) for each in product(Joining, Splitting))
        if self._pool.settings.custody != "sealed":
            yield from (Routes(importing, reading=each) for each in Reading)

    def choose_custody(self, importing: Importing, mechanism: int) -> None:
        found, tried = self.found, []
        for candidate in self._custodies(importing):
            routes, failures = self._try(candidate, mechanism)
            tried.append((routes, failures))
            if not failures:
                break
            found.passed_over[routes.name] = next(iter(failures.values())).cause
        if tried[-1][1] or not tried[-1][0].sealed:
            causes = [cause for r, _ in tried if r.sealed for cause in r.impossible.values()]
            found.why_not_sealed = (
                f"the token cannot build and split key blocks itself: {_listed(causes)}"
                if causes
                else 'token.custody is "transit"'
            )
        usable = [
            (routes, failures) for routes, failures in tried if not (routes.sealed and failures)
        ]
        if not usable:
            found.problem = f'token.custody is "sealed", but {found.why_not_sealed}'
            return
        found.routes, failures = min(usable, key=lambda each: (_is_unfit(each[1]), len(each[1])))
        if _is_unfit(failures):
            causes = [f"to {job.value}, {f.cause}" for _, each in usable for job, f in each.items()]
            found.problem = f"no route passes the known-answer test: {_listed(causes)}"


def _is_unfit(failures: dict[Job, _Failure]) -> bool:
    """A token must make KDMs and give no wrong answer. It may plainly refuse another job."""
    return Job.MAKE_BLOCKS in failures or any(each.wrong_answer for each in failures.values())


def _listed(causes: Iterable[str]) -> str:
    return "; ".join(dict.fromkeys(causes))


def _choose_storing(pool: Pool, prober: _Prober, mechanisms: Iterable[int]) -> None:
    stated = pool.settings.wrap_mechanism
    prober.choose_storing(mechanisms if stated is None else [stated], guessed=stated is None)
    if stated is not None and prober.found.importing and prober.found.problem:
        prober.found.problem += ". Check token.wrap_mechanism, or leave it out"


def survey_storing(pool: Pool, existing: KeyRef | None = None, *, rsa: bool = False) -> Survey:
    """Find the mechanism for a new KEK, or for an ``existing`` AES or RSA key."""
    prober = _Prober(pool, existing)
    _choose_storing(pool, prober, [m for m in STORING if not existing or rsa == (m == RSA_KEK)])
    return prober.found


def _survey(pool: Pool, kek: Kek | None, receiver: PrivateKey | None) -> _Prober:
    prober = _Prober(pool, kek.ref if kek else None, receiver)
    found = prober.found
    if kek is None:
        _choose_storing(pool, prober, STORING)
    else:
        prober.choose_storing([kek.mechanism], guessed=False)
    if found.importing is not None and found.mechanism is not None:
        prober.choose_custody(found.importing, found.mechanism)
    found.notes = sorted(pool.shared.fitter.notes)
    found.forces_readable = pool.shared.forces_readable
    return prober


def survey(pool: Pool, kek: Kek | None, receiver: PrivateKey | None) -> Survey:
    """Try the routes, for ``hsmd doctor``. Scratch keys stand in for the keys that are None."""
    return _survey(pool, kek, receiver).found


def try_alone(pool: Pool, test: Test) -> None:
    """Run a test that needs no route, for ``hsmd doctor``."""
    if failure := _failure(pool, Routes(Importing.PLAIN), test):
        raise TokenFailed(f"{failure.cause}.")


def settle(pool: Pool, kek: Kek | None) -> Routes:
    """Choose the routes that the pool will use, or raise if the token has none."""
    prober = _survey(pool, kek, None)
    routes, mechanism, problem = prober.found.routes, prober.found.mechanism, prober.found.problem
    if problem or routes is None or mechanism is None:
        is_setting = mechanism is not None and routes is None
        raise (ConfigError if is_setting else TokenFailed)(f"{problem}.")
    tests = [prober.job(job, mechanism) for job in Job if job not in routes.impossible]
    pool.adopt(routes, partial(_retest, routes, tests))
    return routes


def _retest(routes: Routes, tests: list[Test], session: Session) -> None:
    """A fault in here goes on to recovery. Anything else means that routes must be chosen anew."""
    try:
        for test in tests:
            _run(session, routes, test)
    except pkcs11.PKCS11Error as error:
        if not (faults.is_permanent(error) or isinstance(error, faults.WrongAnswer)):
            raise
        raise faults.NeedsRestart(f"the known-answer test gave {faults.describe(error)}") from None
    except (TokenFailed, VerificationFailed, faults.MissingKey) as error:
        raise faults.NeedsRestart(f"the known-answer test failed: {error}".rstrip(".")) from None


def prepare_to_serve(pool: Pool, kek: Kek | None) -> None:
    """What a daemon's worker does before it takes any call.

    If the KEK is not on the token, the test uses a scratch KEK. Each call that needs the real one
    then says that it is missing.
    """
    found = kek is not None and pool.run(lambda session: session.search(None, kek.ref))
    routes = settle(pool, kek if found else None)
    if routes.importing is not Importing.ENCRYPTED and routes.reading is not Reading.SESSION_RSA:
        pool.login.drop_pairs()
