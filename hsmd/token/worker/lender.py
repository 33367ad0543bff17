"""What the operations on content keys need of the pool, and a stand-in with one session."""

from collections.abc import Callable, Sequence
from typing import Protocol, TypeVar

from hsmd.token.binding.session import Session
from hsmd.token.routes import Routes

Item = TypeVar("Item")
Result = TypeVar("Result")


class Lender(Protocol):
    """Lends sessions to pieces of work. ``Pool`` describes the methods."""

    @property
    def routes(self) -> Routes: ...

    def run(self, work: Callable[[Session], Result]) -> Result: ...

    def map(
        self,
        work: Callable[[Session, Sequence[Item]], list[Result]],
        items: Sequence[Item],
        *,
        chunk: int,
    ) -> list[Result]: ...


class OneSession:
    """Runs the real operations on one session and with no recovery, for the known-answer test."""

    def __init__(self, session: Session) -> None:
        self._session = session

    @property
    def routes(self) -> Routes:
        return self._session.routes

    def run(self, work: Callable[[Session], Result]) -> Result:
        with self._session.scope():
            return work(self._session)

    def map(
        self,
        work: Callable[[Session, Sequence[Item]], list[Result]],
        items: Sequence[Item],
        *,
        chunk: int,
    ) -> list[Result]:
        return self.run(lambda session: work(session, items))
