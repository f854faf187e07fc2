"""Logs, whose entries have colours."""

from __future__ import annotations

from collections.abc import AsyncIterator, Iterator, Sequence
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from . import _types
from ._native import Handle, Store
from ._snapshot import pairs, pairs_async

if TYPE_CHECKING:
    from ._database import Database

T = TypeVar("T")


class Log(Store, Generic[T]):
    """A log, from `Database.log`. An entry belongs to one or more colours, and has a position in each."""

    _db: Database
    _value: Any

    def __new__(cls, db: Database, handle: Handle, value: Any) -> Log[T]:
        """Not for callers."""
        log = super().__new__(cls, db._connection, handle, *_types.codec(value))
        log._db, log._value = db, value
        return log

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self._db).log, (self._db, self.name, self._value)

    def __repr__(self) -> str:
        return f"<pandora_db.Log {self.name!r}>"

    def append(self, colours: Sequence[str], entry: T) -> list[int]:
        """Appends `entry` to each of a list of `colours`, and returns its position in each."""
        return self._db.transact(lambda tx: tx.append(self, colours, entry))

    async def append_async(self, colours: Sequence[str], entry: T) -> list[int]:
        """`append` for asyncio."""
        return await self._db.transact_async(lambda tx: tx.append(self, colours, entry))

    def play(self, colour: str, start: int = 0, *, wait: float = 0.0) -> Iterator[tuple[int, T]]:
        """The positions and entries of a colour, from `start` on. It ends when none has come for `wait`."""
        return pairs(self._play(colour, start, wait).wait())

    async def play_async(self, colour: str, start: int = 0, *, wait: float = 0.0) -> AsyncIterator[tuple[int, T]]:
        """`play` for `async for`."""
        async for pair in pairs_async(await self._play(colour, start, wait)):
            yield pair

    def positions(self, colour: str) -> range:
        """From the first position that has not been trimmed, up to that of the next append."""
        return range(*self._positions(colour).wait())

    async def positions_async(self, colour: str) -> range:
        """`positions` for asyncio."""
        return range(*await self._positions(colour))

    def trim(self, colour: str, before: int) -> None:
        """Removes the entries of a colour whose positions are below `before`."""
        self._trim(colour, before).wait()

    async def trim_async(self, colour: str, before: int) -> None:
        """`trim` for asyncio."""
        await self._trim(colour, before)
