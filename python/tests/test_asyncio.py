import asyncio
import subprocess
import sys
import traceback
from pathlib import Path

import pytest
from conftest import PATIENCE, kill_server

import pandora_db


@pytest.fixture(scope="module")
def cluster():
    arguments = ["up", "--listen=127.0.0.1:0", "--transport=tcp", "--memory=64MiB", "--suspect-after=10s"]
    with subprocess.Popen([Path(sys.executable).with_name("pandora"), *arguments], stdout=subprocess.PIPE) as up:
        yield up.stdout.readline().split()[1].decode()
        up.terminate()


@pytest.fixture(params=["embedded", "shared", "tcp"])
def any_db(request):
    if request.param != "tcp":
        yield request.getfixturevalue("db" if request.param == "embedded" else "shared")
        return
    with asyncio.run(pandora_db.connect_async(request.getfixturevalue("cluster"), timeout=PATIENCE)) as db:
        yield db
        for table in db.tables():
            db.drop_table(table.name)


def test_tasks_conflict_and_each_takes_effect_once(any_db):
    async def main():
        table = await any_db.table_async("t", value=int)

        @any_db.transactional
        async def count(tx, own):
            total, _ = await asyncio.gather(tx.get(table, "total", 0, for_update=True), tx.get(table, own))
            await asyncio.sleep(0)
            tx.put(table, "total", total + 1)
            tx.add(table, own)
            return total

        assert sorted(await asyncio.gather(*(count(str(n % 4)) for n in range(100)))) == list(range(100))
        assert [row async for row in table.range_async(stop="t")] == [(str(n), 25) for n in range(4)]

    asyncio.run(main())


def test_a_call_that_has_begun_is_in_the_commit(any_db):
    async def main():
        table, tasks = await any_db.table_async("t"), []

        async def insert(tx, key):
            await tx.insert(table, key, 1)

        @any_db.transactional
        async def leave(tx):
            tasks.extend(asyncio.create_task(insert(tx, key)) for key in "bcd")
            await tx.get(table, "a")
            await asyncio.sleep(0)

        await leave()
        await asyncio.gather(*tasks)
        assert [key async for key, _ in table.range_async()] == ["b", "c", "d"]

    asyncio.run(main())


def test_waits_share_one_loop_and_wake_each_other(any_db):
    async def main():
        table, jobs = await any_db.table_async("t"), await any_db.queue_async("jobs")
        events = await any_db.log_async("events")

        async def handle(tx, job):
            await tx.append(events, ["done"], job)
            tx.put(table, "k", job)

        played = anext(events.play_async("done", wait=PATIENCE))
        waits = [table.watch_async("k", None, PATIENCE) for _ in range(50)]
        waiting = asyncio.gather(jobs.step_async(handle, PATIENCE), played, *waits)
        await asyncio.sleep(0.05)
        await jobs.push_async(7)
        assert await waiting == [True, (0, 7), *[7] * 50]

    asyncio.run(main())


def test_cancelling_leaves_no_latch_and_the_function_hears_of_it(any_db):
    async def main():
        table, holds, heard = await any_db.table_async("t"), asyncio.Event(), []

        @any_db.transactional
        async def hold(tx):
            await tx.get(table, "k", for_update=True)
            tx.put(table, "k", "held")
            holds.set()
            try:
                await asyncio.sleep(PATIENCE)
            finally:
                heard.append(tx)

        await table.put_async("k", "before")
        holder = asyncio.create_task(hold())
        await holds.wait()
        with pytest.raises(asyncio.TimeoutError):
            await asyncio.wait_for(hold(), 0.05)
        holder.cancel()
        with pytest.raises(asyncio.CancelledError):
            await holder
        assert heard
        assert await any_db.transact_async(lambda tx: tx.get(table, "k", for_update=True)) == "before"

    asyncio.run(main())


def test_an_exception_keeps_its_traceback_and_a_nested_call_is_named(db):
    table = db.load("t", {"k": 0})

    async def fail(tx):
        await asyncio.sleep(0)
        raise KeyError("k")

    async def nest(tx):
        await tx.get(table, "k", for_update=True)
        await table.put_async("k", 1)

    with pytest.raises(KeyError) as caught:
        asyncio.run(db.transact_async(fail))
    assert traceback.extract_tb(caught.value.__traceback__)[-1].name == "fail"
    with pytest.raises(pandora_db.UsageError, match="nested"):
        asyncio.run(db.transact_async(nest))


def test_a_call_that_is_not_awaited_commits_nothing(db):
    table = db.table("t")

    async def forget(tx):
        tx.put(table, "a", 1)
        tx.insert(table, "b", 1)

    async def by_hand():
        async with db.begin_async() as tx:
            await forget(tx)

    for call in (db.transact_async(forget), by_hand()):
        with pytest.raises(pandora_db.UsageError, match="never awaited"):
            asyncio.run(call)
    assert not table


def test_a_loop_of_calls_that_never_wait_lets_other_tasks_run(db):
    async def main():
        table = await db.table_async("t")
        other = asyncio.create_task(asyncio.sleep(0))
        for _ in range(1000):
            await table.get_async("k")
        assert other.done()

    asyncio.run(main())


def test_a_wait_outlasts_its_server_and_ends_with_its_handle(folder):
    async def main():
        db = await pandora_db.open_async(folder, timeout=PATIENCE)
        table = await db.table_async("t")
        outlasting, ending = (asyncio.create_task(table.watch_async(key, None, 10 * PATIENCE)) for key in "ab")
        await asyncio.sleep(0.05)
        kill_server(folder)
        await table.get_async("a")
        await table.put_async("a", 1)
        assert await outlasting == 1
        await db.close_async()
        with pytest.raises(pandora_db.UsageError, match="closed"):
            await ending

    asyncio.run(main())


def test_the_remaining_calls_have_twins(db):
    async def main():
        table = await db.load_async("t", ((n, n) for n in range(1500)), key=int, value=int)
        async with db.begin_async() as tx:
            await tx.delete_range(table, start=1200)
        await table.add_async(0, 5)
        await table.delete_async(1)
        await table.update_async({2: 9})
        with await db.snapshot_async() as then:
            await table.clear_async(start=3)
            assert (await then.get_async(table, 7), await then.count_async(table)) == (7, 1199)
            assert len([row async for row in then.range_async(table)]) == 1199
        table = await table.migrate_async(lambda key, value: (str(key), value), key=str)
        assert (dict(table), await table.count_async()) == ({"0": 5, "2": 9}, 2)

        jobs = await db.queue_async("jobs")
        await jobs.push_async(1)
        await (await jobs.claim_async()).give_back_async()
        claim = await jobs.claim_async(wait=PATIENCE)
        await claim.extend_async(60)
        await claim.complete_async()
        assert (await jobs.count_async(), await jobs.peek_async(), await jobs.pop_async()) == (0, [], None)
        await db.rename_table_async("t", "u")
        await db.drop_table_async("u")
        assert [info.name for info in await db.tables_async()] == ["jobs"]

    asyncio.run(main())
