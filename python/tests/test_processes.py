import asyncio
import multiprocessing
import os
import pickle
import signal
import threading

import pytest
from conftest import PATIENCE, command, eventually, kill_server

import pandora_db


def work(handles):
    table, queue, log = handles
    table.add("count")
    queue.push(os.getpid())
    log.append(["all"], 0)


@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_handles_can_be_pickled_for_a_pool(shared, method):
    handles = table, queue, log = shared.table("t", value=int), shared.queue("q"), shared.log("l")
    with multiprocessing.get_context(method).Pool(3) as pool:
        pool.map(work, [handles] * 30, chunksize=1)
    assert (table["count"], len(queue), log.positions("all")) == (30, 30, range(30))


def test_a_transactional_function_is_pickled_by_name(python):
    program = python("""
import multiprocessing
table = db.table('t', value=int)

@db.transactional
def count(tx, amount):
    tx.add(table, 'k', amount)

with multiprocessing.get_context('fork').Pool(2) as pool:
    pool.map(count, range(10))
print(table['k'])
""")
    assert program.communicate(timeout=PATIENCE) == ("45\n", "")


def in_child(function):
    child = multiprocessing.get_context("fork").Process(target=function)
    child.start()
    child.join(PATIENCE)
    child.kill()
    assert child.exitcode == 0


def test_handles_work_in_children_that_are_forked_beside_busy_threads(shared, folder):
    table, is_over = shared.table("t", value=int), threading.Event()
    count = shared.transactional(lambda tx: tx.put(table, "k", tx.get(table, "k", 0) + 1))

    def busy():
        while not is_over.is_set():
            table.add("busy")

    def child():
        count()
        in_child(count)

    thread = threading.Thread(target=busy)
    thread.start()
    try:
        for _ in range(10):
            in_child(child)
    finally:
        is_over.set()
        thread.join()
    kill_server(folder)
    in_child(count)
    in_child(shared.close)
    assert table["k"] == 21


def test_many_tasks_share_one_join_after_a_fork_and_after_a_death(shared, folder):
    table = shared.table("t")

    async def many():
        calls = asyncio.gather(*(table.get_async("k") for _ in range(300)))
        await asyncio.sleep(0)
        threads = len(os.listdir("/proc/self/task"))
        assert (await calls, threads < 30) == ([None] * 300, True)

    in_child(lambda: asyncio.run(many()))
    kill_server(folder)
    asyncio.run(many())


def test_an_embedded_database_stays_in_its_process(db):
    table = db.table("t")

    def child():
        with pytest.raises(pandora_db.UsageError, match="stays in the parent"):
            table["k"]

    in_child(child)
    with pytest.raises(pandora_db.UsageError, match="cannot be pickled"):
        pickle.dumps(table)


WAITS = {
    "watch": "table.watch('k', 0, 600)",
    "step": "db.queue('q').step(print, wait=600)",
    "play": "list(db.log('l').play('eu', wait=600))",
    "function": "db.transact(lambda tx: (tx.get(table, 'k', for_update=True), time.sleep(600)))",
    "latch": "db.transact(lambda tx: [tx.get(table, key, for_update=True) for key in ('k', 'held')])",
    "yielding": "rows = iter(int, 1); pandora_db.embedded().load('endless', (('k', row) for row in rows))",
    "asyncio": "import asyncio; asyncio.run(table.watch_async('k', 0, 600))",
}


@pytest.mark.parametrize("wait", WAITS.values(), ids=WAITS)
def test_ctrl_c_ends_any_wait_and_leaves_no_latch(shared, python, wait):
    table = shared.load("t", {"k": 0, "held": 0})
    program = python(f"""
import os, threading
table = db.table('t')
threading.Timer(0.3, os.kill, (os.getpid(), {signal.SIGINT.value})).start()
try:
    {wait}
except KeyboardInterrupt as interrupt:
    print('interrupted')
    time.sleep(600)
""")
    with shared.begin() as tx:
        tx.get(table, "held", for_update=True)
        assert program.stdout.readline() == "interrupted\n"
    with shared.begin() as tx:
        tx.get(table, "k", for_update=True)


def test_at_exit_nothing_hangs_and_nothing_acknowledged_is_lost(folder, python):
    program = """
import contextlib, threading
table, queue = db.table('t', key=int), db.queue('q')

def spin(tx):
    tx.get(table, -1)
    sum(range(10_000))

def forever(call):
    while True:
        with contextlib.suppress(pandora_db.UsageError):
            call()

for call in (lambda: queue.step(print, wait=600), lambda: db.transact(spin), lambda: table.watch(-1, None, 600)):
    threading.Thread(target=forever, args=(call,), daemon=True).start()
kept = db.snapshot(), db.begin().__enter__()
table.update(dict.fromkeys(range(len(table), len(table) + 1000)))
"""
    for _ in range(3):
        process = python(program, sync_commits=False)
        assert (process.communicate(timeout=PATIENCE)[1], process.returncode) == ("", 0)
        kill_server(folder)
    assert command("shell", "--dir", folder, input="count t\n").strip() == "3000"


def test_without_syncing_the_death_of_the_server_is_not_hidden(folder):
    db = pandora_db.open(folder, sync_commits=False)
    table = db.table("t")
    table["k"] = 1
    db.sync()
    kill_server(folder)
    with pytest.raises(pandora_db.RolledBackError):
        eventually(lambda: table["k"] != 1)
    with db.resume() as resumed:
        assert resumed.table("t") == {"k": 1}
    with pytest.raises(pandora_db.RolledBackError):
        db.close()


def test_a_reader_cannot_write(shared, folder):
    shared.table("t")["k"] = 1
    with pandora_db.open(folder, read_only=True) as reader:
        assert reader.table("t") == {"k": 1}
        with pytest.raises(pandora_db.UsageError, match="read_only"):
            reader.table("t")["k"] = 2
