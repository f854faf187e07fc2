"""Tables, as mappings."""

from __future__ import annotations

from collections.abc import AsyncIterator, Callable, ItemsView, Iterator, MutableMapping, ValuesView
from typing import TYPE_CHECKING, Any, TypeVar

from . import _types
from ._native import AsyncTransaction, Call, Handle, TableBase, Transaction

if TYPE_CHECKING:
    from ._database import Database

K = TypeVar("K")
V = TypeVar("V")

_ABSENT: Any = object()
# A scan of fewer rows is one transaction. A longer one takes a snapshot, which pauses all writers for a moment.
_SHORT_SCAN = 1000


class Table(TableBase[K, V], MutableMapping[K, V]):
    """A mapping in the order of its keys, from `Database.table`. Each call is one transaction, but for `clear`.

    A value that is read is a copy: to change it, write it back. `table[key] += 1` is two transactions, between which
    another may come. Use `add`, or a transactional function.
    """

    _db: Database
    _value: Any

    def __new__(cls, db: Database, handle: Handle, value: Any) -> Table[K, V]:
        """Not for callers."""
        table = super().__new__(cls, db._connection, handle, *_types.codec(value))
        table._db, table._value = db, value
        return table

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self._db).open_table, (self._db, self.name, None, self._value)

    def __repr__(self) -> str:
        return f"<pandora_db.Table {self.name!r}>"

    def __len__(self) -> int:
        return self.count()

    def __bool__(self) -> bool:
        return bool(self._db.transact(lambda tx: tx.range(self, limit=1)))

    def __iter__(self) -> Iterator[K]:
        return (key for key, _ in self.range())

    def __reversed__(self) -> Iterator[K]:
        return (key for key, _ in self.range(reverse=True))

    def items(self) -> ItemsView[K, V]:
        """A view of the rows. Each pass over it is one scan."""
        return _Items(self)

    def values(self) -> ValuesView[V]:
        """A view of the values. Each pass over it is one scan."""
        return _Values(self)

    def range(
        self,
        *,
        prefix: Any = None,
        start: Any = None,
        stop: Any = None,
        reverse: bool = False,
        limit: int | None = None,
    ) -> Iterator[tuple[K, V]]:
        """The keys and values that have `prefix`, from `start` on and before `stop`, all as of one moment.

        The prefix of a tuple is a tuple of its first fields.
        """
        options: Any = {"prefix": prefix, "start": start, "stop": stop, "reverse": reverse}
        rows = self._db.transact(lambda tx: tx.range(self, **options, limit=_first_limit(limit)))
        if len(rows) < _SHORT_SCAN:
            return iter(rows)
        return self._db.snapshot().range(self, **options, limit=limit)

    async def range_async(
        self,
        *,
        prefix: Any = None,
        start: Any = None,
        stop: Any = None,
        reverse: bool = False,
        limit: int | None = None,
    ) -> AsyncIterator[tuple[K, V]]:
        """`range` for `async for`."""
        options: Any = {"prefix": prefix, "start": start, "stop": stop, "reverse": reverse}
        rows = await self._db.transact_async(lambda tx: tx.range(self, **options, limit=_first_limit(limit)))
        if len(rows) < _SHORT_SCAN:
            for row in rows:
                yield row
        else:
            async for row in (await self._db.snapshot_async()).range_async(self, **options, limit=limit):
                yield row

    def count(self, *, prefix: Any = None, start: Any = None, stop: Any = None) -> int:
        """How many rows `range` would give. It reads only the index."""
        return self._db.transact(lambda tx: tx.count(self, prefix=prefix, start=start, stop=stop))

    async def count_async(self, *, prefix: Any = None, start: Any = None, stop: Any = None) -> int:
        """`count` for asyncio."""
        return await self._db.transact_async(lambda tx: tx.count(self, prefix=prefix, start=start, stop=stop))

    async def get_async(self, key: K, default: Any = None) -> Any:
        """`get` for asyncio."""
        return await self._db.transact_async(lambda tx: tx.get(self, key, default))

    async def put_async(self, key: K, value: V, *, ttl: float | None = None) -> None:
        """`put` for asyncio."""
        await write_async(self._db, lambda tx: tx.put(self, key, value, ttl=ttl))

    async def add_async(self, key: K, amount: int = 1) -> None:
        """`add` for asyncio."""
        await write_async(self._db, lambda tx: tx.add(self, key, amount))

    def delete(self, key: K) -> None:
        """Removes `key`, if it is there."""
        self._db.transact(lambda tx: tx.delete(self, key))

    async def delete_async(self, key: K) -> None:
        """`delete` for asyncio."""
        await write_async(self._db, lambda tx: tx.delete(self, key))

    def pop(self, key: K, default: Any = _ABSENT) -> Any:
        """Removes `key` and returns its value, or `default`. Without that, an absent key raises `KeyError`."""

        def take(tx: Transaction) -> Any:
            value = tx.get(self, key, default, for_update=True)
            tx.delete(self, key)
            return value

        if (value := self._db.transact(take)) is _ABSENT:
            raise KeyError(key)
        return value

    def _remove(self, key: K) -> None:
        def remove(tx: Transaction) -> None:
            if not tx.contains(self, key):
                raise KeyError(key)
            tx.delete(self, key)

        self._db.transact(remove)

    def popitem(self) -> tuple[K, V]:
        """Removes the row with the highest key, and returns it."""

        def take(tx: Transaction) -> tuple[K, V]:
            for key, value in tx.range(self, reverse=True, limit=1):
                tx.delete(self, key)
                return key, value
            raise KeyError(f"table {self.name!r} is empty")

        return self._db.transact(take)

    def setdefault(self, key: K, default: Any = None) -> Any:
        """The value of `key`, which is set to `default` if there is none."""

        def fill(tx: Transaction) -> Any:
            if (value := tx.get(self, key, _ABSENT)) is _ABSENT:
                tx.put(self, key, value := default)
            return value

        return self._db.transact(fill)

    def update(self, other: Any = (), /, **more: Any) -> None:
        """Sets the keys of a mapping or of pairs, all in one transaction."""
        rows = dict(other, **more)
        self._db.transact(self._put_all, rows)

    async def update_async(self, other: Any = (), /, **more: Any) -> None:
        """`update` for asyncio."""
        rows = dict(other, **more)
        await write_async(self._db, lambda tx: self._put_all(tx, rows))

    def _put_all(self, tx: Transaction | AsyncTransaction, rows: dict[Any, Any]) -> None:
        for key, value in rows.items():
            tx.put(self, key, value)

    def clear(self, *, prefix: Any = None, start: Any = None, stop: Any = None) -> None:
        """Removes the rows that `range` would give, in as many transactions as that takes."""
        self._clear((prefix, start, stop)).wait()

    async def clear_async(self, *, prefix: Any = None, start: Any = None, stop: Any = None) -> None:
        """`clear` for asyncio."""
        await self._clear((prefix, start, stop))

    def watch(self, key: K, seen: V | None, wait: float) -> V | None:
        """Waits for up to `wait` until `get(key)` is other than `seen`, and returns what it then is."""
        return self._watch(key, seen, wait).wait()

    async def watch_async(self, key: K, seen: V | None, wait: float) -> V | None:
        """`watch` for asyncio."""
        return await self._watch(key, seen, wait)

    def migrate(
        self, convert: Callable[[K, V], tuple[Any, Any]], key: Any = None, value: Any = None
    ) -> Table[Any, Any]:
        """Replaces this table by one with these types, whose rows `convert` makes. That happens whole or not at all.

        Without `key`, the keys keep their type. Meanwhile writes to the table fail.
        """
        return Table(self._db, self._migration(convert, key, value).wait(), value)

    async def migrate_async(
        self, convert: Callable[[K, V], tuple[Any, Any]], key: Any = None, value: Any = None
    ) -> Table[Any, Any]:
        """`migrate` for asyncio."""
        return Table(self._db, await self._migration(convert, key, value), value)

    def _migration(self, convert: Callable[[K, V], tuple[Any, Any]], key: Any, value: Any) -> Call[Handle]:
        key_name = None if key is None else _types.key_name(key)
        return self._migrate(convert, key_name, _types.value_name(value), _types.codec(value)[0])


def _first_limit(limit: int | None) -> int:
    return _SHORT_SCAN if limit is None else min(limit, _SHORT_SCAN)


async def write_async(db: Database, write: Callable[[AsyncTransaction], None]) -> None:
    """Runs a transaction that awaits nothing."""

    async def body(tx: AsyncTransaction) -> None:
        write(tx)

    await db.transact_async(body)


class _Items(ItemsView[K, V]):
    _mapping: Table[K, V]

    def __iter__(self) -> Iterator[tuple[K, V]]:
        return self._mapping.range()


class _Values(ValuesView[V]):
    _mapping: Table[Any, V]

    def __iter__(self) -> Iterator[V]:
        return (value for _, value in self._mapping.range())

    def __contains__(self, value: object) -> bool:
        return any(stored == value for stored in self)
