"""Queues, and claims on their messages."""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from . import _types
from ._native import AsyncTransaction, Handle, Lease, QueueBase, Transaction
from ._table import write_async

if TYPE_CHECKING:
    from ._database import Database

T = TypeVar("T")


class Queue(QueueBase[T]):
    """A queue of messages, from `Database.queue`. A message leaves it if, and only if, its transaction commits."""

    _db: Database
    _handle: Handle
    _settings: tuple[Any, tuple[int, float, bool], bool]

    def __new__(
        cls, db: Database, handle: Handle, value: Any, retry: tuple[int, float, bool], failed: bool
    ) -> Queue[T]:
        """Not for callers."""
        pack, unpack = _types.codec(value)
        queue = super().__new__(cls, db._connection, handle, pack, unpack, retry, failed)
        queue._db, queue._handle, queue._settings = db, handle, (value, retry, failed)
        return queue

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickle, (self._db, self.name, *self._settings)

    def __repr__(self) -> str:
        return f"<pandora_db.Queue {self.name!r}>"

    def __len__(self) -> int:
        return self.count()

    @property
    def failed(self) -> Queue[T]:
        """The messages that have been set aside, which are a queue too."""
        value, retry, _ = self._settings
        return Queue(self._db, self._handle, value, retry, True)

    def push(self, message: T, *, delay: float = 0.0) -> None:
        """Adds a message. No consumer gets it for `delay`."""
        self._db.transact(lambda tx: tx.push(self, message, delay=delay))

    async def push_async(self, message: T, *, delay: float = 0.0) -> None:
        """`push` for asyncio."""
        await write_async(self._db, lambda tx: tx.push(self, message, delay=delay))

    def pop(self, default: Any = None) -> Any:
        """Takes the oldest message that is ready, or returns `default`."""
        return self._db.transact(lambda tx: tx.pop(self, default))

    async def pop_async(self, default: Any = None) -> Any:
        """`pop` for asyncio."""
        return await self._db.transact_async(lambda tx: tx.pop(self, default))

    def step(self, handle: Callable[[Transaction, T], object], wait: float = 0.0) -> bool:
        """Waits for up to `wait` for a message, and runs `handle(tx, message)` in one transaction with its pop.

        It says whether a message came. An exception counts as a failure of the message, and is passed on. `handle`
        may run again after a conflict, so for an effect outside the database use `claim`.
        """
        return self._step(handle, wait, False).wait()

    async def step_async(self, handle: Callable[[AsyncTransaction, T], Awaitable[object]], wait: float = 0.0) -> bool:
        """`step` for an `async def`."""
        return await self._step(handle, wait, True)

    def claim(self, wait: float = 0.0, lease: float = 30.0) -> Claim[T] | None:
        """Waits for up to `wait` for a message, and hides it from other consumers for `lease`.

        Unless the claim is completed by then, it counts as a failure, and the message is offered again.
        """
        return self._claimed(self._claim(wait, lease).wait())

    async def claim_async(self, wait: float = 0.0, lease: float = 30.0) -> Claim[T] | None:
        """`claim` for asyncio."""
        return self._claimed(await self._claim(wait, lease))

    def _claimed(self, claimed: tuple[T, Lease] | None) -> Claim[T] | None:
        return None if claimed is None else Claim(self._db, *claimed)

    def peek(self, limit: int = 1) -> list[T]:
        """Up to `limit` of the oldest messages that are ready, which stay in the queue."""
        return self._peek(limit).wait()

    async def peek_async(self, limit: int = 1) -> list[T]:
        """`peek` for asyncio."""
        return await self._peek(limit)

    def count(self) -> int:
        """How many messages there are, with those that are delayed or claimed. It is what `len` gives."""
        return self._count().wait()

    async def count_async(self) -> int:
        """`count` for asyncio."""
        return await self._count()


def _unpickle(db: Database, name: str, value: Any, retry: tuple[int, float, bool], failed: bool) -> Queue[Any]:
    return db._queue(db._open(name, None, None, value).wait(), value, retry, failed)


class Claim(Generic[T]):
    """A message that other consumers do not get until its lease ends, from `Queue.claim`."""

    message: T

    def __init__(self, db: Database, message: T, lease: Lease) -> None:
        self._db, self.message, self._lease = db, message, lease

    def complete(self) -> None:
        """Removes the message, or raises `ClaimLostError`. `tx.complete(claim)` does so together with other writes."""
        self._db.transact(lambda tx: tx.complete(self))

    async def complete_async(self) -> None:
        """`complete` for asyncio."""
        await self._db.transact_async(lambda tx: tx.complete(self))

    def extend(self, lease: float) -> None:
        """Makes the lease end when `lease` has passed from now."""
        self._lease.extend(lease).wait()

    async def extend_async(self, lease: float) -> None:
        """`extend` for asyncio."""
        await self._lease.extend(lease)

    def give_back(self) -> None:
        """Ends the claim as a failure, so that the message is tried again as the queue's `backoff` says."""
        self._lease.give_back().wait()

    async def give_back_async(self) -> None:
        """`give_back` for asyncio."""
        await self._lease.give_back()
