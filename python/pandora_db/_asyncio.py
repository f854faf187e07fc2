"""Awaiting a native call. It runs on the loop's own thread, and a descriptor wakes it."""

import asyncio
import itertools
import weakref
from collections.abc import Generator
from typing import Any, TypeVar

from ._native import Bell, Call

T = TypeVar("T")

# What `Call.poll` says.
_DONE, _RELAY, _AGAIN, _SLEEP = range(4)

_tokens = itertools.count()


class _Sleepers:
    """The calls that sleep on one loop."""

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self.bell = Bell()
        self.futures: dict[int, asyncio.Future[None]] = {}
        loop.add_reader(self.bell.fileno(), self._wake)

    def _wake(self) -> None:
        for token in self.bell.take():
            future = self.futures.get(token)
            if future is not None and not future.done():
                future.set_result(None)


_sleepers: weakref.WeakKeyDictionary[asyncio.AbstractEventLoop, _Sleepers] = weakref.WeakKeyDictionary()


def drive(call: Call[T]) -> Generator[Any, None, T]:
    """`call.__await__()`."""
    loop = asyncio.get_running_loop()
    sleepers = _sleepers.get(loop) or _sleepers.setdefault(loop, _Sleepers(loop))
    token = next(_tokens)
    thrown: BaseException | None = None
    try:
        while True:
            step, value = call.poll(sleepers.bell, token, thrown)
            thrown = None
            if step == _DONE:
                return value  # type: ignore[no-any-return]
            if step == _AGAIN:
                yield
            elif step == _SLEEP:
                sleepers.futures[token] = loop.create_future()
                yield from sleepers.futures[token]
            else:
                # The transaction's function waits, so it is the first to hear of a cancellation.
                try:
                    yield value
                except GeneratorExit:
                    raise
                except BaseException as exception:
                    thrown = exception
    finally:
        sleepers.futures.pop(token, None)
        call.cancel()
