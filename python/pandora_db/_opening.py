"""The ways to open a database, and their options."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, Any, TypedDict

from ._database import Database, join

if TYPE_CHECKING:
    from typing_extensions import Unpack


class Options(TypedDict, total=False):
    """The keywords of `open`, `connect` and `embedded`."""

    sync_commits: bool
    """Whether a commit waits for the disk. The default is true for `open`, and false for `connect`."""
    timeout: float
    """The longest that a call waits for any one thing, and that conflicts are retried. The default is 10 s."""
    read_only: bool
    """Whether every write is to fail."""
    cache_bytes: int
    """The most memory for this process's cache of addresses."""
    embedded_bytes: int
    """The most memory for the data, with `embedded`, or with the `open` that starts the server."""
    secret: str | bytes
    """The cluster's secret. The default is $PANDORA_SECRET, or what is in the file at $PANDORA_SECRET_FILE."""
    stall_on_dead_owner: bool
    """Whether a transaction keeps its latches while it waits for a dead process to be recovered."""


def open(path: str | os.PathLike[str], **options: Unpack[Options]) -> Database:
    """Opens the folder at `path`, which is created if there is none, together with any number of other processes.

    The first of them starts a server, which ends a few seconds after the last. Any of them can be killed.
    """
    return _join(_settings(options, path=os.path.abspath(path)))


async def open_async(path: str | os.PathLike[str], **options: Unpack[Options]) -> Database:
    """`open` for asyncio."""
    settings = _settings(options, path=os.path.abspath(path))
    return Database(await join(settings), settings)


def connect(addresses: str, **options: Unpack[Options]) -> Database:
    """Joins the cluster whose monitors are at `addresses`, such as "127.0.0.1:7400". Commas separate several."""
    return _join(_settings(options, addresses=addresses))


async def connect_async(addresses: str, **options: Unpack[Options]) -> Database:
    """`connect` for asyncio."""
    settings = _settings(options, addresses=addresses)
    return Database(await join(settings), settings)


def embedded(**options: Unpack[Options]) -> Database:
    """Starts a database inside this process. It has no disk, and no other process can reach it."""
    return _join(_settings(options))


def _settings(options: Options, path: str | None = None, addresses: str | None = None) -> dict[str, Any]:
    known = Options.__annotations__
    for name in options.keys() - known.keys():
        raise TypeError(f"there is no option {name!r}; the options are {', '.join(known)}")
    settings: dict[str, Any] = dict.fromkeys(known) | {"read_only": False, "stall_on_dead_owner": False, **options}
    if isinstance(settings["secret"], str):
        settings["secret"] = settings["secret"].encode()
    return settings | {"path": path, "addresses": addresses}


def _join(settings: dict[str, Any]) -> Database:
    return Database(join(settings).wait(), settings)
