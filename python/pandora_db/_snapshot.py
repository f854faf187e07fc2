"""Reading all tables as of one moment."""

from __future__ import annotations

from collections.abc import AsyncIterator, Iterable, Iterator
from typing import Any, TypeVar

from ._native import Pages, TableBase, View

K = TypeVar("K")
V = TypeVar("V")


def pairs(pages: Pages) -> Iterator[tuple[Any, Any]]:
    """All that is in `pages`."""
    while page := pages.next().wait():
        yield from page


async def pairs_async(pages: Pages) -> AsyncIterator[tuple[Any, Any]]:
    """`pairs` for asyncio."""
    while page := await pages.next():
        for pair in page:
            yield pair


class Snapshot:
    """All tables as they were at one moment, from `Database.snapshot`. Reading it never conflicts.

    Until it is closed and its scans have ended, the database keeps the old value of each row that is overwritten.
    """

    def __init__(self, view: View) -> None:
        self._view = view

    def get(self, table: TableBase[K, V], key: K, default: Any = None) -> Any:
        """The value that `key` had, or `default`."""
        return self.get_many(table, [key], default)[0]

    async def get_async(self, table: TableBase[K, V], key: K, default: Any = None) -> Any:
        """`get` for asyncio."""
        return (await self.get_many_async(table, [key], default))[0]

    def get_many(self, table: TableBase[K, V], keys: Iterable[K], default: Any = None) -> list[Any]:
        """The values that `keys` had."""
        return self._view.get_many(table, list(keys), default).wait()

    async def get_many_async(self, table: TableBase[K, V], keys: Iterable[K], default: Any = None) -> list[Any]:
        """`get_many` for asyncio."""
        return await self._view.get_many(table, list(keys), default)

    def count(self, table: TableBase[K, V], *, prefix: Any = None, start: Any = None, stop: Any = None) -> int:
        """What `table.count` would have given."""
        return self._view.count(table, (prefix, start, stop)).wait()

    async def count_async(
        self, table: TableBase[K, V], *, prefix: Any = None, start: Any = None, stop: Any = None
    ) -> int:
        """`count` for asyncio."""
        return await self._view.count(table, (prefix, start, stop))

    def range(
        self,
        table: TableBase[K, V],
        *,
        prefix: Any = None,
        start: Any = None,
        stop: Any = None,
        reverse: bool = False,
        limit: int | None = None,
    ) -> Iterator[tuple[K, V]]:
        """What `table.range` would have given. It holds little in memory, however long it is."""
        return pairs(self._view.range(table, (prefix, start, stop), reverse, limit))

    def range_async(
        self,
        table: TableBase[K, V],
        *,
        prefix: Any = None,
        start: Any = None,
        stop: Any = None,
        reverse: bool = False,
        limit: int | None = None,
    ) -> AsyncIterator[tuple[K, V]]:
        """`range` for `async for`."""
        return pairs_async(self._view.range(table, (prefix, start, stop), reverse, limit))

    def close(self) -> None:
        """Lets it go. It does not wait."""
        self._view.close()

    def __enter__(self) -> Snapshot:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
