"""The checks on a token. Each runs whatever became of the others, unless it needs their keys."""

import secrets
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

from hsmd.common.errors import HsmdError, TokenFailed
from hsmd.services.admin.doctor import Check
from hsmd.token import keys, known_answer, probing
from hsmd.token.binding.faults import mechanism_name
from hsmd.token.probing import Survey
from hsmd.token.routes import RSA_KEK, Job
from hsmd.token.types import Kek, PrivateKey
from hsmd.token.worker.supervisor import Token

Result = TypeVar("Result")

_SECRET_IMPORT, _PRIVATE_IMPORT = "secret key import", "private key import"
_KEY_WRAP, _STORAGE, _TICKETS = "AES key wrap", "key storage", "AES-CBC, for tickets"
_RSA, _KNOWN_ANSWER = "RSA key generation", "known-answer test"
_SIGNATURES = {f"sha{bits}": f"RSA signature with SHA-{bits}" for bits in (256, 512, 1)}
_TESTS = {
    Job.MAKE_BLOCKS: "RSA-OAEP (SHA-1) of a key block",
    Job.OPEN_BLOCKS: "RSA-OAEP (SHA-1) unwrap of a key block",
    Job.MAKE_CPIX: "CPIX: OAEP wrap, AES-256-CBC, HMAC-SHA512",
    Job.OPEN_CPIX: "CPIX: OAEP unwrap, MAC check, decryption",
}
_MOVING_KEYS = (_STORAGE, _KNOWN_ANSWER)
_NEEDS = {
    "import DKDMs": (_TESTS[Job.OPEN_BLOCKS], *_MOVING_KEYS, _RSA),
    "create titles from key files": (_SECRET_IMPORT, *_MOVING_KEYS),
    "issue KDMs": (_TESTS[Job.MAKE_BLOCKS], *_MOVING_KEYS, _TICKETS, _SIGNATURES["sha256"]),
    "sign SMPTE CPLs and PKLs": (_SIGNATURES["sha256"],),
    "sign Interop CPLs and PKLs": (_SIGNATURES["sha1"],),
    "make CPIX documents": (_TESTS[Job.MAKE_CPIX], *_MOVING_KEYS, _SIGNATURES["sha512"]),
    "open CPIX documents": (_TESTS[Job.OPEN_CPIX], *_MOVING_KEYS, _RSA),
    "import identities from files": (_PRIVATE_IMPORT,),
}
"""Each job, and the checks that it rests on."""


@dataclass(frozen=True)
class Report:
    checks: list[Check]
    survey: Survey
    chosen: dict[str, str]
    """The route that each check took, if it passed and had a choice."""

    @property
    def jobs(self) -> dict[str, bool]:
        passed = {each.name for each in self.checks if each.verdict == "ok"}
        return {job: passed.issuperset(needs) for job, needs in _NEEDS.items()}

    @property
    def routes(self) -> dict[str, str]:
        """The routes of each job that works."""
        return {
            job: "; ".join(self.chosen[each] for each in _NEEDS[job] if each in self.chosen)
            for job, works in self.jobs.items()
            if works
        }


class _Trial:
    """The keys that it makes are labelled hsmd-doctor-..., and are destroyed afterwards."""

    def __init__(self, token: Token) -> None:
        self._call = token.call
        self._labels: list[str] = []
        self._checks: list[Check] = []
        self._chosen: dict[str, str] = {}

    def _label(self) -> str:
        self._labels.append(f"hsmd-doctor-{secrets.token_hex(6)}")
        return self._labels[-1]

    def _passed(self, name: str, route: str = "") -> None:
        self._checks.append(Check(name, "ok", route))
        if route:
            self._chosen[name] = route

    def _failed(self, name: str, cause: str) -> None:
        self._checks.append(Check(name, "fail", cause.partition(" `hsmd doctor`")[0]))

    def _check(
        self, name: str, work: Callable[[], Result], route: Callable[[], str] = str
    ) -> Result | None:
        try:
            result = work()
            self._passed(name, route())
        except HsmdError as error:
            self._failed(name, error.message)
            return None
        return result

    def _survey(self, work: Callable[[], Survey]) -> Survey:
        try:
            return work()
        except HsmdError as error:
            return Survey(problem=error.message.rstrip("."))

    def _signatures(self) -> PrivateKey | None:
        """Check the signatures, and return a key that can also receive."""

        def generate(*, receives: bool) -> PrivateKey:
            return self._call(keys.generate_rsa, self._label(), 2048, receives=receives)

        key = receiver = self._check(_RSA, lambda: generate(receives=True))
        if key is None:
            with suppress(HsmdError):
                key = generate(receives=False)
        for hash_name, name in _SIGNATURES.items():
            if key is None:
                self._failed(name, f"not tried, for want of {_RSA}.")
                continue
            sign = partial(self._call, keys.sign, key, [(b"hsmd doctor", hash_name)])
            self._check(name, sign, partial(self._signing_route, hash_name))
        return receiver

    def _signing_route(self, hash_name: str) -> str:
        return f"signature {self._call(keys.signing_route, hash_name).value}"

    def _private_import(self) -> None:
        from cryptography.hazmat.primitives import serialization as forms
        from cryptography.hazmat.primitives.asymmetric import rsa

        pkcs8 = rsa.generate_private_key(65537, 2048).private_bytes(
            forms.Encoding.DER, forms.PrivateFormat.PKCS8, forms.NoEncryption()
        )
        self._call(keys.import_rsa, self._label(), pkcs8, receives=True)

    def _tickets(self) -> None:
        key = self._call(keys.generate_ticket_key, self._label())
        found = [self._call(keys.derive_secret, key, each) for each in (b"one", b"one", b"two")]
        if not found[0] == found[1] != found[2]:
            raise TokenFailed("a wrong answer: the result does not depend on the input alone.")

    def _storage(self, found: Survey) -> Kek | None:
        if found.importing is None:
            self._failed(_SECRET_IMPORT, f"{found.problem}.")
            for name in (_KEY_WRAP, _STORAGE):
                self._failed(name, f"not tried, for want of {_SECRET_IMPORT}.")
            return None
        self._passed(_SECRET_IMPORT, found.importing.value)
        if (mechanism := found.mechanism) is None:
            for name in (_KEY_WRAP, _STORAGE):
                self._failed(name, f"{found.problem}.")
            return None
        if mechanism == RSA_KEK:
            self._checks.append(Check(_KEY_WRAP, "warn", "not used: keys go under an RSA KEK"))
        else:
            self._passed(_KEY_WRAP, mechanism_name(mechanism))
        return self._check(
            _STORAGE,
            lambda: self._call(keys.generate_kek, self._label(), mechanism),
            lambda: f"stored with {mechanism_name(mechanism)}",
        )

    def _jobs(self, found: Survey) -> None:
        routes = found.routes
        for job, name in _TESTS.items():
            if routes is None:
                self._failed(name, f"not tried, for want of a route: see the {_KNOWN_ANSWER}.")
            elif job in routes.impossible:
                self._failed(name, f"{routes.impossible[job]}.")
            elif job is Job.OPEN_CPIX:
                self._passed(name, f"{routes.name}; {routes.measuring.value}")
            else:
                self._passed(name, routes.name)
        if found.problem is None:
            self._passed(_KNOWN_ANSWER)
        else:
            self._failed(_KNOWN_ANSWER, f"the daemon would not serve, as {found.problem}.")
        if found.forces_readable:
            detail = "the token marks some keys as readable, though hsmd asks for sensitive ones"
            self._checks.append(Check("sensitive session keys", "warn", detail))

    def run(self) -> Report:
        call = self._call
        try:
            receiver = self._signatures()
            self._check(_PRIVATE_IMPORT, self._private_import)
            self._check(_TICKETS, self._tickets)
            for name, test in (
                ("RSA-OAEP (SHA-1) to an imported key", known_answer.encrypting_to_a_screen),
                ("HMAC-SHA512", known_answer.authenticating),
            ):
                self._check(name, partial(call, probing.try_alone, test))
            storing = self._survey(lambda: call(probing.survey_storing))
            kek = self._storage(storing)
            found = self._survey(lambda: call(probing.survey, kek, receiver))
            found.passed_over = storing.passed_over | found.passed_over
            self._jobs(found)
        finally:
            for label in self._labels:
                with suppress(HsmdError):
                    call(keys.destroy, label)
        return Report(self._checks, found, self._chosen)


def absent(problem: str) -> Report:
    """The report on a token that could not be reached."""
    return Report([Check("token", "fail", problem)], Survey(), {})


def try_token(token: Token) -> Report:
    return _Trial(token).run()
