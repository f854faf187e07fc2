"""The handle to a database."""

from __future__ import annotations

import atexit
import contextlib
import functools
import inspect
import os
import sys
import time
import weakref
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine, Iterable, Iterator, Mapping
from typing import Any, Concatenate, NamedTuple, ParamSpec, TypeVar, overload

from . import _native, _types
from ._command import BUNDLED
from ._errors import Error, UsageError
from ._log import Log
from ._native import AsyncTransaction, Call, Connection, Handle, Transaction
from ._queue import Queue
from ._snapshot import Snapshot
from ._table import Table

P = ParamSpec("P")
R = TypeVar("R")

# How long an exit waits for daemon threads to leave their transactions.
_EXIT_PATIENCE = 1.0


class TableInfo(NamedTuple):
    """What a name stands for. The types have the names that Rust and the shell use."""

    name: str
    kind: str
    key_type: str
    value_type: str


class Usage(NamedTuple):
    """How full a database is."""

    used_bytes: int
    capacity_bytes: int
    snapshot_bytes: int


class Stats(NamedTuple):
    """What one process has done since it joined."""

    commits: int
    conflicts: int
    steals: int
    verbs: int
    bytes: int
    round_trips: int
    cache_hits: int
    cache_misses: int
    rejoins: int


class Database:
    """A database, from `open`, `connect` or `embedded`.

    Threads and tasks can share it. It and its tables work in a forked child, and can be pickled for another process.
    It is closed at the end of a `with` block, or else at exit.
    """

    def __init__(self, connection: Connection, settings: dict[str, Any]) -> None:
        self._connection = connection
        self._settings = settings
        _all.add(self)

    def table(self, name: str, key: Any = None, value: Any = None) -> Table[Any, Any]:
        """The table called `name`, which is created if there is none.

        `key` and `value` are types, such as `int`, `tuple[int, str]` or a dataclass. Without them it has the types
        that it has, or if it is new `str` keys and any values.
        """
        return self._table(self._open(name, "table", key, value).wait(), "table", key, value)

    async def table_async(self, name: str, key: Any = None, value: Any = None) -> Table[Any, Any]:
        """`table` for asyncio."""
        return self._table(await self._open(name, "table", key, value), "table", key, value)

    def expiring_table(self, name: str, key: Any = None, value: Any = None) -> Table[Any, Any]:
        """`table` for one whose rows can be given a `ttl`."""
        return self._table(self._open(name, "expiring_table", key, value).wait(), "expiring_table", key, value)

    async def expiring_table_async(self, name: str, key: Any = None, value: Any = None) -> Table[Any, Any]:
        """`expiring_table` for asyncio."""
        return self._table(await self._open(name, "expiring_table", key, value), "expiring_table", key, value)

    def open_table(self, name: str, key: Any = None, value: Any = None) -> Table[Any, Any]:
        """A table of either kind that exists. Otherwise it raises `NoTableError`."""
        return self._table(self._open(name, None, key, value).wait(), None, key, value)

    async def open_table_async(self, name: str, key: Any = None, value: Any = None) -> Table[Any, Any]:
        """`open_table` for asyncio."""
        return self._table(await self._open(name, None, key, value), None, key, value)

    def load(
        self, name: str, rows: Mapping[Any, Any] | Iterable[tuple[Any, Any]], key: Any = None, value: Any = None
    ) -> Table[Any, Any]:
        """Makes a new table of any number of `rows`. It appears whole or not at all."""
        return Table(self, self._load(name, rows, key, value).wait(), value)

    async def load_async(
        self, name: str, rows: Mapping[Any, Any] | Iterable[tuple[Any, Any]], key: Any = None, value: Any = None
    ) -> Table[Any, Any]:
        """`load` for asyncio."""
        return Table(self, await self._load(name, rows, key, value), value)

    def queue(
        self, name: str, value: Any = None, *, retries: int = 2, backoff: float = 0.0, doubling: bool = True
    ) -> Queue[Any]:
        """The queue called `name`, which is created if there is none.

        A message that fails is tried `retries` more times, and then set aside. It waits for `backoff` after its
        first failure, and with `doubling` twice as long after each further one.
        """
        return self._queue(self._open(name, "queue", None, value).wait(), value, (retries, backoff, doubling))

    async def queue_async(
        self, name: str, value: Any = None, *, retries: int = 2, backoff: float = 0.0, doubling: bool = True
    ) -> Queue[Any]:
        """`queue` for asyncio."""
        return self._queue(await self._open(name, "queue", None, value), value, (retries, backoff, doubling))

    def log(self, name: str, value: Any = None) -> Log[Any]:
        """The log called `name`, which is created if there is none."""
        return self._log(self._open(name, "log", None, value).wait(), value)

    async def log_async(self, name: str, value: Any = None) -> Log[Any]:
        """`log` for asyncio."""
        return self._log(await self._open(name, "log", None, value), value)

    def _open(self, name: str, kind: str | None, key: Any, value: Any) -> Call[Handle]:
        # A type that cannot be read back must create nothing.
        _types.codec(value)
        return self._connection.open(name, kind, _types.key_name(key), _types.value_name(value))

    def _load(self, name: str, rows: Any, key: Any, value: Any) -> Call[Handle]:
        pairs = iter(rows.items() if isinstance(rows, Mapping) else rows)
        pack, _ = _types.codec(value)
        return self._connection.load(name, _types.key_name(key), _types.value_name(value), pairs, pack)

    def _table(self, handle: Handle, kind: str | None, key: Any, value: Any) -> Table[Any, Any]:
        _types.check(handle, kind, key, value)
        return Table(self, handle, value)

    def _queue(self, handle: Handle, value: Any, retry: tuple[int, float, bool], failed: bool = False) -> Queue[Any]:
        _types.check(handle, "queue", None, value)
        if not 0 <= retry[0] <= 254:
            raise UsageError(f"`retries` is {retry[0]}, and must be from 0 to 254")
        return Queue(self, handle, value, retry, failed)

    def _log(self, handle: Handle, value: Any) -> Log[Any]:
        _types.check(handle, "log", None, value)
        return Log(self, handle, value)

    @overload
    def transactional(
        self, function: Callable[Concatenate[AsyncTransaction, P], Coroutine[Any, Any, R]]
    ) -> Callable[P, Coroutine[Any, Any, R]]: ...
    @overload
    def transactional(self, function: Callable[Concatenate[Transaction, P], R]) -> Callable[P, R]: ...
    def transactional(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Decorates a function, or an `async def`, whose first parameter is a transaction. Callers leave that out.

        The function runs again after a conflict, so it should have no effects but through the transaction. That takes
        effect once. If the function raises an exception, nothing is written.
        """
        if inspect.isgeneratorfunction(function) or inspect.isasyncgenfunction(function):
            raise UsageError("a generator would run after its transaction has ended; return a list")
        transact_async = self._connection.transact_async

        async def run_async(*args: Any, **kwargs: Any) -> Any:
            return await transact_async(function, args, kwargs)

        is_async = inspect.iscoroutinefunction(function)
        run: Callable[..., Any] = run_async if is_async else _native.Transactional(self._connection, function)
        wrapper = functools.wraps(function)(run)
        with contextlib.suppress(ValueError):
            # Frameworks read the signature to learn what to pass.
            signature = inspect.signature(function)
            wrapper.__dict__["__signature__"] = signature.replace(parameters=list(signature.parameters.values())[1:])
        return wrapper

    def transact(self, function: Callable[Concatenate[Transaction, P], R], /, *args: P.args, **kwargs: P.kwargs) -> R:
        """Runs `function(tx, *args, **kwargs)` as `transactional` would."""
        return self._connection.transact(function, args, kwargs)

    async def transact_async(
        self, function: Callable[Concatenate[AsyncTransaction, P], Awaitable[R]], /, *args: P.args, **kwargs: P.kwargs
    ) -> R:
        """`transact` for asyncio."""
        return await self._connection.transact_async(function, args, kwargs)

    @contextlib.contextmanager
    def begin(self) -> Iterator[Transaction]:
        """A transaction that commits at the end of a `with` block. A conflict is the caller's to retry."""
        tx: Transaction = self._connection.begin(False).wait()
        try:
            yield tx
            tx._commit()
        finally:
            tx._abort()

    @contextlib.asynccontextmanager
    async def begin_async(self) -> AsyncIterator[AsyncTransaction]:
        """`begin` for `async with`."""
        tx: AsyncTransaction = await self._connection.begin(True)
        try:
            yield tx
            await tx._commit()
        finally:
            tx._abort()

    def snapshot(self) -> Snapshot:
        """All tables as they are now, for long reads that hold up no writer. Use it in a `with` block."""
        return Snapshot(self._connection.snapshot().wait())

    async def snapshot_async(self) -> Snapshot:
        """`snapshot` for asyncio."""
        return Snapshot(await self._connection.snapshot())

    def tables(self) -> list[TableInfo]:
        """All tables, queues and logs, in the order of their names."""
        return [TableInfo(*info) for info in self._connection.tables().wait()]

    async def tables_async(self) -> list[TableInfo]:
        """`tables` for asyncio."""
        return [TableInfo(*info) for info in await self._connection.tables()]

    def drop_table(self, name: str) -> None:
        """Drops a table, a queue or a log. That pauses all transactions for a moment."""
        self._connection.drop_table(name).wait()

    async def drop_table_async(self, name: str) -> None:
        """`drop_table` for asyncio."""
        await self._connection.drop_table(name)

    def rename_table(self, old: str, new: str) -> None:
        """Gives a table, a queue or a log another name. Its handles go on working."""
        self._connection.rename_table(old, new).wait()

    async def rename_table_async(self, old: str, new: str) -> None:
        """`rename_table` for asyncio."""
        await self._connection.rename_table(old, new)

    def sync(self) -> None:
        """Waits until every commit that has been acknowledged, to any process, is on disk."""
        self._connection.sync().wait()

    async def sync_async(self) -> None:
        """`sync` for asyncio."""
        await self._connection.sync()

    def usage(self) -> Usage:
        """How full the database is."""
        return Usage(*self._connection.usage().wait())

    async def usage_async(self) -> Usage:
        """`usage` for asyncio."""
        return Usage(*await self._connection.usage())

    def resume(self) -> Database:
        """A new handle if this one has been rolled back, and otherwise this one. Open the tables again from it."""
        return Database(self._connection.resume().wait(), self._settings) if self._connection.rolled_back else self

    async def resume_async(self) -> Database:
        """`resume` for asyncio."""
        return Database(await self._connection.resume(), self._settings) if self._connection.rolled_back else self

    def close(self) -> None:
        """Ends the use of the database. It fails unless all that was acknowledged is on disk, if there is one."""
        self._connection.close().wait()

    async def close_async(self) -> None:
        """`close` for asyncio."""
        await self._connection.close()

    def stats(self) -> Stats:
        """What this process has done since it joined."""
        return Stats(*self._connection.stats())

    def __enter__(self) -> Database:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    async def __aenter__(self) -> Database:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close_async()

    def __reduce__(self) -> tuple[Any, ...]:
        if self._place() is None:
            raise UsageError("an embedded database cannot be pickled, since no other process can reach it")
        return _unpickle, (tuple(self._settings.items()),)

    def __repr__(self) -> str:
        return f"<pandora_db.Database {self._place() or 'embedded'}{', closed' * self._connection.closed}>"

    def _place(self) -> Any:
        return self._settings["path"] or self._settings["addresses"]


_all: weakref.WeakSet[Database] = weakref.WeakSet()
# A pool's worker unpickles a handle with each task, and is to join once.
_unpickled: dict[tuple[Any, ...], Database] = {}


def join(settings: dict[str, Any]) -> Call[Connection]:
    """The call that joins as `settings` say."""
    return _native.connect(settings | {"command": BUNDLED if os.path.exists(BUNDLED) else None})


def _unpickle(items: tuple[Any, ...]) -> Database:
    if items not in _unpickled or _unpickled[items]._connection.closed or _unpickled[items]._connection.rolled_back:
        _unpickled[items] = Database(join(dict(items)).wait(), dict(items))
    return _unpickled[items]


os.register_at_fork(after_in_child=_native.forget_threads)


@atexit.register
def _close_all() -> None:
    for database in list(_all):
        try:
            database.close()
        except Error as error:
            print(f"pandora_db: the last commits to {database._place()} may not be on disk: {error}", file=sys.stderr)
    deadline = time.monotonic() + _EXIT_PATIENCE
    while not _native.prepare_exit() and time.monotonic() < deadline:
        time.sleep(0.001)
