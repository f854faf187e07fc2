import itertools
from collections.abc import MutableMapping

import pytest
from test import mapping_tests

import pandora_db


class TestMappingProtocol(mapping_tests.BasicTestMappingProtocol):
    """CPython's own tests of a mapping."""

    def setUp(self):
        self.db = pandora_db.embedded()
        self.addCleanup(self.db.close)
        self.names = map(str, itertools.count())

    def type2test(self):
        return self.db.table(next(self.names))

    def _reference(self):
        # CPython's has a tuple, which would come back as a list.
        return {"1": "2", "key1": "value1", "key2": [1, 2, 3]}


def test_a_table_behaves_as_a_sorted_dict(db):
    table = db.table("t", key=int)
    assert isinstance(table, MutableMapping) and not table
    table.update({3: "c", -1: None}, **{})
    table[2] = "b"
    assert list(table.items()) == [(-1, None), (2, "b"), (3, "c")]
    assert list(reversed(table)) == [3, 2, -1]
    assert table == {-1: None, 2: "b", 3: "c"} and -1 in table and "b" in table.values()
    assert (table.get(-1, 5), table.get(9, 5), table.setdefault(-1, 5), table.pop(-1)) == (None, 5, None, None)
    assert table.popitem() == (3, "c")
    del table[2]
    with pytest.raises(KeyError, match="2"):
        del table[2]


def test_keys_that_are_equal_are_one_key(db):
    table = db.table("t", key=float)
    table.update([(0.0, "a"), (1, "b")])
    assert (table[-0.0], table[1.0]) == ("a", "b")


def test_an_update_is_whole_or_not_at_all(db):
    table = db.table("t", value=int)
    with pytest.raises(pandora_db.EncodingError, match='key "b"'):
        table.update(a=1, b="two")
    assert len(table) == 0


def test_ranges_of_text_and_of_tuples(db):
    words = db.load("words", dict.fromkeys(["a", "ab", "abc", "b"], 0))
    keys = lambda table, **options: [key for key, _ in table.range(**options)]  # noqa: E731
    assert keys(words, prefix="ab") == ["ab", "abc"]
    assert keys(words, prefix="a", start="aa", reverse=True, limit=1) == ["abc"]
    assert keys(words, start="ab", stop="b") == ["ab", "abc"]
    assert keys(words, start="b", stop="a") == keys(words, limit=0) == []

    visits = db.load("visits", [((name, n), n) for name in ("ada", "adam") for n in (1, 2)], key=tuple[str, int])
    assert keys(visits, prefix=("ada",)) == [("ada", 1), ("ada", 2)]
    assert visits.count(start=("ada", 2), stop=("adam", 2)) == 2
    latest = db.transact(lambda tx: tx.ranges(visits, [("ada",), ("eve",)], reverse=True, limit=1))
    assert latest == [[(("ada", 2), 2)], []]
    visits.clear(prefix=("ada",))
    db.transact(lambda tx: tx.delete_range(visits, start=("adam", 2)))
    assert list(visits) == [("adam", 1)]
    with pytest.raises(pandora_db.UsageError, match="no prefixes"):
        db.table("numbers", key=int).count(prefix=1)


def test_a_long_scan_is_of_one_moment(db):
    table = db.load("t", ((n, n) for n in range(5000)), key=int, value=int)
    rows = table.range()
    first = next(rows)
    table.clear()
    assert [first, *rows] == [(n, n) for n in range(5000)]
    assert len(table) == 0


def test_tables_are_listed_renamed_migrated_and_dropped(db):
    scores = db.load("scores", {1: 10}, key=int, value=int)
    db.queue("mail", str)
    db.rename_table("scores", "points")
    points = scores.migrate(lambda key, value: (key, value / 4), value=float)
    assert dict(points) == {1: 2.5}
    assert [(info.name, info.kind, info.value_type) for info in db.tables()] == [
        ("mail", "queue", "str"),
        ("points", "table", "f64"),
    ]
    with pytest.raises(ZeroDivisionError):
        points.migrate(lambda key, value: (key, value / 0))
    with pytest.raises(ZeroDivisionError):
        db.load("never", ((str(n), 1 / n) for n in (1, 0)))
    with pytest.raises(pandora_db.ExistsError):
        db.load("points", {})
    points[2] = 1.0
    db.drop_table("points")
    for call in (lambda: points[1], lambda: db.open_table("never")):
        with pytest.raises(pandora_db.NoTableError):
            call()
    assert 0 < db.usage().used_bytes < db.usage().capacity_bytes and db.stats().commits > 0
