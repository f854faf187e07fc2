import inspect
import sys
import threading
import time
import traceback
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import pytest
from conftest import PATIENCE, eventually

import pandora_db


def test_threads_share_a_handle_and_conflicts_are_retried(db):
    accounts = db.load("accounts", {"a": 100, "b": 0}, value=int)

    @db.transactional
    def move(tx, amount, *, to):
        """Moves it."""
        ours, theirs = tx.get_many(accounts, ["a", to])
        time.sleep(0)
        tx.put(accounts, "a", ours - amount)
        tx.put(accounts, to, theirs + amount)

    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda _: move(1, to="b"), range(800)))
    assert accounts == {"a": -700, "b": 800}
    assert (move.__doc__, str(inspect.signature(move))) == ("Moves it.", "(amount, *, to)")


def test_a_function_runs_again_even_if_it_has_failed_on_stale_reads_or_swallowed_the_conflict(db):
    table = db.load("t", {"k": 0})
    runs = []

    def body(tx):
        runs.append(tx.get(table, "k"))
        if len(runs) == 1:
            with ThreadPoolExecutor() as pool:
                pool.submit(table.update, k=1, j=1).result()
            try:
                assert tx.get(table, "j") != 1
            except pandora_db.ConflictError:
                return "swallowed"
        return "done"

    assert (db.transact(body), runs) == ("done", [0, 1])


def test_an_exception_passes_through_with_its_traceback_and_nothing_is_written(db):
    table, error, kept = db.table("t"), LookupError("sold out"), []

    @db.transactional
    def sell(tx):
        kept.append(tx)
        tx.get(table, "k", for_update=True)
        tx.put(table, "k", 1)
        raise error

    with pytest.raises(LookupError) as caught:
        sell()
    assert caught.value is error
    assert traceback.extract_tb(error.__traceback__)[-1].name == "sell"
    assert table.setdefault("k", 2) == 2
    with pytest.raises(pandora_db.UsageError, match="has ended"):
        kept[0].put(table, "k", 3)


def test_mistakes_are_named(db):
    table = db.load("t", {"k": 0}, value=int)

    def beside_its_transaction(tx):
        tx.put(table, "k", tx.get(table, "k", for_update=True))
        table["k"] = 5

    async def coroutine(tx):
        pass

    with pytest.raises(pandora_db.UsageError, match="nested"):
        db.transact(beside_its_transaction)
    with pytest.raises(pandora_db.UsageError, match="transact_async"):
        db.transact(coroutine)
    jobs = db.queue("jobs", retries=0)
    jobs.push(1)
    for has_not_run in (lambda tx, job: coroutine(tx), lambda tx, job: (yield)):
        with pytest.raises(pandora_db.UsageError):
            jobs.step(has_not_run)
    assert (jobs.pop(), db.resume()) == (1, db)
    with pytest.raises(pandora_db.UsageError, match="generator"):
        db.transactional(lambda tx: (yield))
    with pytest.raises(pandora_db.ExistsError, match="'k'") as caught:
        db.transact(lambda tx: tx.insert(table, "k", 1))
    assert caught.value.kind == "exists"
    with pytest.raises(pandora_db.UsageError, match="cannot expire"):
        table.put("k", 1, ttl=1)
    with pytest.raises(pandora_db.UsageError, match="`wait` is -1"):
        table.watch("k", 0, -1)
    db.close()
    with pytest.raises(pandora_db.UsageError, match="closed"):
        table["k"]


def test_a_manual_transaction_and_a_snapshot(db):
    table = db.load("t", {"k": 0}, value=int)
    with db.snapshot() as then:
        with db.begin() as tx:
            tx.add(table, "k", 2)
            tx.insert(table, "j", 1)
        with pytest.raises(pandora_db.ConflictError), db.begin() as tx:
            tx.put(table, "j", tx.get(table, "k"))
            table.add("k")
        assert (then.get(table, "k"), then.count(table), list(then.range(table))) == (0, 1, [("k", 0)])
    assert table == {"j": 1, "k": 3}
    with pytest.raises(pandora_db.UsageError, match="closed"):
        then.get(table, "k")


def test_the_gil_is_released_when_a_call_waits_and_not_otherwise(db):
    table, turns, is_over = db.load("t", {"k": 0}), [], threading.Event()

    def other():
        while not is_over.is_set():
            turns.append(None)
            time.sleep(0)

    thread, interval = threading.Thread(target=other), sys.getswitchinterval()
    table["k"] = table["k"]
    # The interpreter itself will hand the GIL to nobody.
    sys.setswitchinterval(PATIENCE)
    try:
        thread.start()
        before = len(turns)
        for _ in range(5000):
            table["k"]
        assert len(turns) == before
        eventually(lambda: turns.clear() or (table.watch("k", 0, 0.05) == 0 and turns))
    finally:
        is_over.set()
        sys.setswitchinterval(interval)
        thread.join()


def test_rows_expire_and_watches_wake(db):
    holds = db.expiring_table("holds")
    holds.put("A12", {"by": "ada", "seats": 2}, ttl=0.05)
    holds.put("A13", "eve", ttl=600)
    assert holds.watch("A12", {"seats": 2, "by": "ada"}, PATIENCE) is None
    assert (list(holds), holds.watch("A13", "eve", 0.01)) == (["A13"], "eve")


def test_a_queue_delays_retries_and_sets_aside(db):
    mail, sent = db.queue("mail", retries=1), db.table("sent", value=int)
    mail.push("later", delay=600)
    mail.push("bad")
    mail.push("good")

    def send(tx, letter):
        tx.add(sent, letter)
        if letter == "bad":
            raise OSError("refused")

    failures = 0
    while len(mail) > 1:
        try:
            assert mail.step(send, wait=PATIENCE)
        except OSError:
            failures += 1
    assert (failures, dict(sent), mail.failed.peek(9), mail.step(send)) == (2, {"good": 1}, ["bad"], False)
    assert db.transact(lambda tx: [tx.push_once(mail, "me", 1, "once") for _ in range(2)]) == [True, False]
    assert db.transact(lambda tx: tx.pop_many(mail, 9)) == ["once"]


def test_a_claim_completes_once(db):
    jobs = db.queue("jobs", retries=8)
    jobs.push(1)
    lost = jobs.claim(lease=0.001)
    given_back = jobs.claim(wait=PATIENCE)
    given_back.give_back()
    claim = jobs.claim(wait=PATIENCE)
    claim.extend(600)
    assert (claim.message, jobs.claim()) == (1, None)
    claim.complete()
    for ended in (lost, given_back, claim):
        with pytest.raises(pandora_db.ClaimLostError):
            ended.complete()


def test_a_message_that_this_consumer_cannot_decode_is_left_for_another(db):
    @dataclass
    class Job:
        size: int

    jobs, untyped = db.queue("jobs", Job, retries=0), db.queue("jobs")
    untyped.push({"kind": "new"})
    jobs.push(Job(1))
    assert (jobs.pop(), jobs.pop(), len(jobs.failed)) == (Job(1), None, 0)
    assert untyped.claim(wait=PATIENCE).message == {"kind": "new"}


def test_an_exit_while_a_message_is_decoded_is_no_fault_of_the_message(db):
    exits = []

    @dataclass
    class Job:
        def __post_init__(self):
            if exits and exits.pop():
                raise SystemExit(3)

    jobs = db.queue("jobs", Job, retries=0)
    jobs.push(Job())
    for plan in ([True], [True, False], [True, False, False]):
        exits[:] = plan
        with pytest.raises(SystemExit):
            jobs.step(lambda tx, job: None)
    assert jobs.pop() == Job()


def test_a_log_is_played_and_trimmed(db):
    events = db.log("events")
    assert [events.append(["eu", "all"], 1), events.append(["all"], 2)] == [[0, 0], [1]]
    events.trim("all", 1)
    assert (events.positions("all"), list(events.play("all", 1, wait=0.01))) == (range(1, 2), [(1, 2)])
    with pytest.raises(pandora_db.TrimmedError):
        list(events.play("all"))


def test_a_decorated_function_in_a_class_is_a_method(db):
    class Shop:
        stock = db.table("stock")

        @db.transactional
        def deliver(tx, self, count):
            tx.add(self.stock, "apple", count)

    Shop().deliver(2)
    Shop.deliver(Shop(), 3)
    assert Shop.stock["apple"] == 5
