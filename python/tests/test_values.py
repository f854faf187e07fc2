import datetime
import math
import os
import random
import subprocess
from dataclasses import dataclass, field
from pathlib import Path

import pytest
from conftest import command

import pandora_db


@dataclass
class Address:
    city: str


@dataclass(frozen=True)
class User:
    name: str
    home: Address | None = None
    trips: list[Address] = field(default_factory=list)
    born: tuple[int, int] = (0, 0)
    friend: "User | None" = None


def random_value(rng, depth=0):
    scalars = [None, True, False, rng.randint(-(2**63), 2**64 - 1), rng.randint(-40, 300), rng.random(), 0.0]
    scalars += [math.inf, rng.randbytes(rng.randrange(40)), "é\0😀" * rng.randrange(20)]
    if depth > 3 or rng.random() < 0.5:
        return rng.choice(scalars)
    parts = [random_value(rng, depth + 1) for _ in range(rng.randrange(5))]
    return parts if rng.random() < 0.5 else {rng.choice([*scalars, (1, "a")]): part for part in parts}


def test_plain_values_come_back_the_same(db):
    table, rng = db.table("t"), random.Random(1)
    for _ in range(2000):
        table["k"] = value = random_value(rng)
        assert repr(table["k"]) == repr(value)


def nested(depth):
    value = []
    for _ in range(depth):
        value = [value]
    return value


cycle = []
cycle.append(cycle)


@pytest.mark.parametrize(
    ("value_type", "value", "reason"),
    [
        (None, (1, 2), "a tuple would come back as a list"),
        (None, {"a": {1}}, "a set cannot be stored"),
        (None, datetime.date(2020, 1, 1), "a date cannot be stored"),
        (None, User("ada"), "a User cannot be stored"),
        (None, 2**64, "more than 64 bits"),
        (None, 2**200, "more than 128 bits"),
        (None, "\ud800", "lone surrogate"),
        (None, nested(100_000), "nested more than 200 deep"),
        (None, cycle, "contains itself"),
        (int, 1.5, "not of the type i64"),
        (int, True, "not of the type i64"),
        ("u8", 256, "not of the type u8"),
        (float, 2**53 + 1, "not of the type f64"),
        ("f32", 0.123456789, "rounded"),
        (bytes, "text", "would come back as bytes"),
        (str, b"bytes", "not of the type str"),
        (tuple[int, str], [1, "a"], "a list would come back as a tuple"),
        (User, {"name": "ada"}, "a dict is not a User"),
        (User, User("ada", home={"city": "Oslo"}), "a dict is not a Address"),
        (User, User("ada", born=[1, 2]), "a list is not a tuple"),
    ],
    ids=lambda part: part if isinstance(part, str) and part.isascii() else "",
)
def test_what_would_not_come_back_equal_is_refused_with_the_reason(db, value_type, value, reason):
    table = db.table("t", value=value_type)
    with pytest.raises(pandora_db.EncodingError, match=reason):
        table["k"] = value
    assert not table


def test_dataclasses_nest_and_can_gain_fields(db):
    users = db.table("users", value=User)
    users["ada"] = ada = User("ada", Address("Oslo"), [Address("Rome")], (1815, 12), User("eve"))
    assert users["ada"] == ada
    assert db.table("users")["ada"]["home"] == {"city": "Oslo"}
    db.table("users").update(old={"name": "old", "dropped": 1}, bad={})
    assert users["old"] == User("old")
    with pytest.raises(pandora_db.EncodingError, match=r'key "bad".*name'):
        users["bad"]
    del users["bad"]
    teams = db.table("teams", value=dict[str, list[User]])
    teams["t"] = {"core": [ada]}
    assert teams["t"] == {"core": [ada]}


def test_types_are_checked_at_opening_and_sizes_at_writing(db):
    db.table("t", key="u32", value="u8")[7] = 1
    assert dict(db.table("t")) == dict(db.table("t", key=int, value=int)) == {7: 1}
    for wrong in (
        lambda: db.table("t", key=str),
        lambda: db.table("t", value=User),
        lambda: db.table("t", key="u64"),
        lambda: db.queue("t"),
        lambda: db.expiring_table("t"),
    ):
        with pytest.raises(pandora_db.WrongTypeError):
            wrong()
    for unusable in ({"key": list}, {"value": set}, {"key": "u7"}, {"value": list[User | Address]}):
        with pytest.raises(pandora_db.UsageError):
            db.table("new", **unusable)
    assert len(db.tables()) == 1
    with pytest.raises(pandora_db.EncodingError, match="a key of table"):
        db.table("t")["seven"]
    with pytest.raises(pandora_db.TooLargeError):
        db.table("big")["k"] = bytes(2 << 20)
    with pytest.raises(TypeError, match="no option 'sync'"):
        pandora_db.embedded(sync=True)


def test_rust_and_python_read_each_others_tables_queues_and_logs(shared, folder):
    """The other half is compute-node/examples/beside_python.rs."""
    users = shared.table("users", key="u64", value=User)
    users[1] = User("ada", Address("Oslo"), born=(1815, 12))
    shared.table("stock", key=tuple[str, int], value=int)["apple", -1] = 10
    shared.queue("mail", User).push(users[1])
    shared.log("events", str).append(["eu"], "from Python")

    workspace = Path(__file__).parents[2]
    subprocess.run([command_of_example(workspace), folder], check=True)

    assert users[2] == User("ada", Address("Oslo"), [Address("Rome")], (1815, 12))
    assert shared.table("stock")["apple", -1] == 15
    assert shared.queue("receipts", tuple[int, str]).pop() == (7, "ada")
    assert list(shared.log("events").play("eu")) == [(0, "from Python"), (1, "from Rust")]
    assert shared.table("wide", key=bytes, value=int)[b"\xff"] == 2**100
    assert '"Rome"' in command("shell", "--typed", "--dir", folder, input="get users 2\n")


def command_of_example(workspace):
    return workspace / os.environ.get("CARGO_TARGET_DIR", "target") / "debug/examples/beside_python"
