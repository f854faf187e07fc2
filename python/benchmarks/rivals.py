"""Pandora beside py-lmdb, sqlite3, redis-py and diskcache, from Python, with syncing off in every store.

Each call is one transaction on a random key. The stores take turns in every round, and the money is counted at the end.
It needs what is in requirements-dev.txt, and `redis-server` on the PATH.
"""

import argparse
import contextlib
import multiprocessing
import os
import random
import re
import signal
import sqlite3
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import diskcache
import lmdb
import redis

import pandora_db

BALANCE = 1000
BATCH = 100
PROCESSES = 4


class Store(NamedTuple):
    """The calls of one store. Each takes keys and numbers in the form that is the fastest for it."""

    key: Callable[[int], Any]
    get: Callable[[Any], Any]
    put: Callable[[Any, int], object]
    move: Callable[[Any, Any], object]
    close: Callable[[], object]
    add: Callable[[Any, Any], object] | None = None
    """A move that does not read the numbers, if `move` does and the store has such a thing."""


def text_key(row: int) -> str:
    """The key of a row."""
    return f"account{row:08}"


def open_pandora(root: Path) -> Store:
    """A shared folder."""
    db = pandora_db.open(root / "pandora", sync_commits=False)
    accounts = db.table("accounts", key=str, value=int)

    @db.transactional
    def move(tx: pandora_db.Transaction, source: str, target: str) -> None:
        tx.put(accounts, source, tx.get(accounts, source) - 1)
        tx.put(accounts, target, tx.get(accounts, target) + 1)

    @db.transactional
    def add(tx: pandora_db.Transaction, source: str, target: str) -> None:
        tx.add(accounts, source, -1)
        tx.add(accounts, target, 1)

    return Store(text_key, accounts.get, accounts.put, move, db.close, add)


def open_lmdb(root: Path) -> Store:
    """With a writable map, which is its fastest setting."""
    env = lmdb.open(str(root / "lmdb"), map_size=1 << 30, sync=False, metasync=False, writemap=True)

    def get(key: bytes) -> int:
        with env.begin() as tx:
            return int(tx.get(key))

    def put(key: bytes, number: int) -> None:
        with env.begin(write=True) as tx:
            tx.put(key, b"%d" % number)

    def move(source: bytes, target: bytes) -> None:
        with env.begin(write=True) as tx:
            tx.put(source, b"%d" % (int(tx.get(source)) - 1))
            tx.put(target, b"%d" % (int(tx.get(target)) + 1))

    return Store(lambda row: text_key(row).encode(), get, put, move, env.close)


def open_sqlite(root: Path) -> Store:
    """In WAL mode."""
    db = sqlite3.connect(root / "sqlite", isolation_level=None, timeout=60)
    db.executescript(
        "PRAGMA journal_mode=WAL; PRAGMA synchronous=OFF;"
        "CREATE TABLE IF NOT EXISTS accounts (key TEXT PRIMARY KEY, value INTEGER) WITHOUT ROWID"
    )

    def move(source: str, target: str) -> None:
        db.execute("BEGIN IMMEDIATE")
        db.executemany("UPDATE accounts SET value = value + ? WHERE key = ?", ((-1, source), (1, target)))
        db.execute("COMMIT")

    return Store(
        text_key,
        lambda key: db.execute("SELECT value FROM accounts WHERE key = ?", (key,)).fetchone()[0],
        lambda key, number: db.execute("REPLACE INTO accounts VALUES (?, ?)", (key, number)),
        move,
        db.close,
    )


def open_redis(root: Path) -> Store:
    """Over a Unix socket, with a script for the move."""
    client: Any = redis.Redis(unix_socket_path=str(root / "redis"))
    script = client.register_script("redis.call('DECR', KEYS[1]); redis.call('INCR', KEYS[2])")
    return Store(text_key, lambda key: int(client.get(key)), client.set, lambda *keys: script(keys), client.close)


def open_diskcache(root: Path) -> Store:
    """With nothing evicted."""
    cache = diskcache.Cache(root / "diskcache", sqlite_synchronous=0, eviction_policy="none")

    def move(source: str, target: str) -> None:
        with cache.transact(retry=True):
            cache[source] -= 1
            cache[target] += 1

    return Store(text_key, cache.get, cache.set, move, cache.close)


STORES = {
    "pandora": open_pandora,
    "lmdb": open_lmdb,
    "sqlite3": open_sqlite,
    "redis": open_redis,
    "diskcache": open_diskcache,
}


def measure(name: str, root: Path, task: str, rows: int, seconds: float, barrier: Any, rates: Any) -> None:
    """In a process of its own: warms up for as long as it then measures, and reports the calls a second."""
    store = STORES[name](root)
    rng = random.Random()
    keys = [store.key(row) for row in range(rows)]
    batches = [[rng.sample(keys, 2) for _ in range(BATCH)] for _ in range(rows // BATCH)]
    get, put = store.get, store.put
    move = store.add if task == "move by add" and store.add else store.move
    for _ in range(2):
        barrier.wait()
        began, done = time.perf_counter(), 0
        while (elapsed := time.perf_counter() - began) < seconds:
            batch = batches[done % len(batches)]
            if task == "get":
                for key, _other in batch:
                    get(key)
            elif task == "put":
                for key, _other in batch:
                    put(key, BALANCE)
            else:
                for source, target in batch:
                    move(source, target)
            done += 1
    store.close()
    rates.put(done * BATCH / elapsed)


def rate(name: str, root: Path, task: str, processes: int, rows: int, seconds: float) -> float:
    """The calls a second of so many processes together."""
    context = multiprocessing.get_context("fork")
    barrier, rates = context.Barrier(processes, timeout=60), context.Queue()
    arguments = (name, root, task, rows, seconds, barrier, rates)
    workers = [context.Process(target=measure, args=arguments, daemon=True) for _ in range(processes)]
    for worker in workers:
        worker.start()
    total = sum(float(rates.get(timeout=60 + 2 * seconds)) for _ in workers)
    for worker in workers:
        worker.join()
    return total


def stop_server(folder: Path) -> None:
    """Ends the server that the folder's log names, without the seconds for which it would linger."""
    pid = int(re.findall(r"serving pid=(\d+)", (folder / ".server.log").read_text())[-1])
    os.kill(pid, signal.SIGTERM)
    with contextlib.suppress(OSError):
        while Path(f"/proc/{pid}/cmdline").read_bytes():
            time.sleep(0.005)


@contextlib.contextmanager
def servers(root: Path) -> Iterator[None]:
    """Keeps Redis and Pandora's server running."""
    arguments = ["redis-server", "--port", "0", "--unixsocket", str(root / "redis"), "--save", ""]
    with subprocess.Popen(arguments, stdout=subprocess.DEVNULL, cwd=root) as server:
        try:
            with pandora_db.open(root / "pandora"):
                while not (root / "redis").exists() and server.poll() is None:
                    time.sleep(0.005)
                yield
            stop_server(root / "pandora")
        finally:
            server.terminate()


def compare(root: Path, rows: int, seconds: float, rounds: int) -> None:
    """Prints a line for each task."""
    for open_store in STORES.values():
        store = open_store(root)
        for row in range(rows):
            store.put(store.key(row), BALANCE)
        store.close()
    print(f"{'calls a second':<16}" + "".join(f"{name:>11}" for name in STORES) + "   pandora / lmdb")
    for task, processes in (("get", 1), ("put", 1), ("move", 1), ("move by add", 1), ("move", PROCESSES)):
        runs = [{name: rate(name, root, task, processes, rows, seconds) for name in STORES} for _ in range(rounds)]
        medians = "".join(f"{statistics.median(run[name] for run in runs):>11,.0f}" for name in STORES)
        ratios = [run["pandora"] / run["lmdb"] for run in runs]
        spread = f"{statistics.median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})"
        print(f"{f'{task} x {processes}':<16}{medians}   {spread}", flush=True)
    for name, open_store in STORES.items():
        store = open_store(root)
        if sum(store.get(store.key(row)) for row in range(rows)) != rows * BALANCE:
            raise SystemExit(f"{name} has lost money")
        store.close()


def time_opening(folder: Path, rounds: int) -> None:
    """Prints how long it takes to open a small folder and read a row."""

    def timed() -> tuple[pandora_db.Database, float]:
        began = time.perf_counter()
        db = pandora_db.open(folder, sync_commits=False)
        db.table("t").setdefault("k", 0)
        return db, 1000 * (time.perf_counter() - began)

    times: dict[str, list[float]] = {"starting its server": [], "joining a folder": []}
    for _ in range(rounds):
        opened = [timed(), timed()]
        for (db, taken), series in zip(opened, times.values(), strict=True):
            series.append(taken)
            db.close()
        stop_server(folder)
    for name, series in times.items():
        print(f"{name}: {statistics.median(series):.1f} ms ({min(series):.1f} to {max(series):.1f})")


def main() -> None:
    """Runs all of it in a temporary folder."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=100_000)
    parser.add_argument("--seconds", type=float, default=0.5, help="of each measurement")
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as root:
        with servers(Path(root)):
            compare(Path(root), args.rows, args.seconds, args.rounds)
        time_opening(Path(root, "small"), 3 * args.rounds)


if __name__ == "__main__":
    main()
