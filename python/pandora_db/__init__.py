"""Fast, strictly serializable transactions between processes, with no server to run.

    db = pandora_db.open("shop.pandora")
    stock = db.table("stock", key=str, value=int)
    stock["apple"] = 10

Start at `open` and `Database`. Times are in seconds. A call that waits has a twin for asyncio, which ends in `_async`.
"""

from ._database import Database, Stats, TableInfo, Usage
from ._errors import (
    ClaimLostError,
    ConflictError,
    CorruptError,
    EncodingError,
    Error,
    ExistsError,
    ExpiredError,
    FullError,
    NoTableError,
    RolledBackError,
    TooLargeError,
    TrimmedError,
    UnavailableError,
    UnknownOutcomeError,
    UsageError,
    WrongTypeError,
)
from ._log import Log
from ._native import AsyncTransaction, Transaction
from ._opening import Options, connect, connect_async, embedded, open, open_async
from ._queue import Claim, Queue
from ._snapshot import Snapshot
from ._table import Table

__all__ = [
    "AsyncTransaction",
    "Claim",
    "ClaimLostError",
    "ConflictError",
    "CorruptError",
    "Database",
    "EncodingError",
    "Error",
    "ExistsError",
    "ExpiredError",
    "FullError",
    "Log",
    "NoTableError",
    "Options",
    "Queue",
    "RolledBackError",
    "Snapshot",
    "Stats",
    "Table",
    "TableInfo",
    "TooLargeError",
    "Transaction",
    "TrimmedError",
    "UnavailableError",
    "UnknownOutcomeError",
    "Usage",
    "UsageError",
    "WrongTypeError",
    "connect",
    "connect_async",
    "embedded",
    "open",
    "open_async",
]
