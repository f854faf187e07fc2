"""Python's types as the names that a table records, and dataclasses as plain data."""

import dataclasses
import re
import types
import typing
from collections.abc import Callable
from typing import Any, NamedTuple

from ._errors import UsageError, WrongTypeError
from ._native import Handle

Convert = Callable[[Any], Any]

_KEYS: dict[Any, str] = {str: "str", bytes: "bytes", int: "i64", float: "f64", bool: "bool"}
_PARTS = _KEYS | {str: "String", bytes: "ByteBuf"}
_UNTYPED = (None, Any, object, list, dict)


def key_name(key: Any) -> str:
    """The name of a type of keys, which may be given by name already."""
    if key is None or isinstance(key, str):
        return key or "str"
    fields = key if isinstance(key, tuple) else typing.get_args(key) if typing.get_origin(key) is tuple else None
    if fields:
        return f"({', '.join(map(key_name, fields))})"
    if isinstance(key, type) and key in _KEYS:
        return _KEYS[key]
    raise UsageError(f"{key!r} is no type of keys; give str, bytes, int, float, bool, or one like tuple[int, str]")


def value_name(value: Any) -> str:
    """The same for values."""
    if isinstance(value, str):
        return value
    return _KEYS[value] if value in (str, bytes) else _part_name(value)


def _part_name(hint: Any) -> str:
    origin, args = typing.get_origin(hint), typing.get_args(hint)
    if hint in _UNTYPED:
        return "any"
    if _is_dataclass(hint):
        return str(hint.__name__)
    if (inner := _optional(hint)) is not None:
        return f"Option<{_part_name(inner)}>"
    if origin in (list, dict) or (origin is tuple and args and ... not in args):
        parts = ", ".join(map(_part_name, args))
        return {list: f"Vec<{parts}>", dict: f"Map<{parts}>", tuple: f"({parts})"}[origin]
    if isinstance(hint, type) and hint in _PARTS:
        return _PARTS[hint]
    raise UsageError(
        f"{hint!r} is no type of values; give bool, int, float, str, bytes, a dataclass, one like list[int], "
        "dict[str, float] or int | None, or none at all"
    )


def check(handle: Handle, kind: str | None, key: Any, value: Any) -> None:
    """Fails unless what was opened is what was asked for. `int` and `float` stand for numbers of any size."""

    def fits(stored: str, given: Any, name: str) -> bool:
        if isinstance(given, str):
            return stored.replace(" ", "") == name.replace(" ", "")
        return _without_sizes(stored) == name

    name, stored_kind, stored_key, stored_value = handle.describe()
    if stored_kind != kind and not (kind is None and stored_kind.endswith("table")):
        raise WrongTypeError(f"{name!r} is of the kind {stored_kind}, not {kind or 'table'}")
    if key is not None and not fits(stored_key, key, key_name(key)):
        raise WrongTypeError(f"the keys of {name!r} are {stored_key}, not {key_name(key)}; `migrate` changes them")
    if value not in _UNTYPED and not fits(stored_value, value, value_name(value)):
        raise WrongTypeError(f"{name!r} holds {stored_value}, not {value_name(value)}; `migrate` changes that")


def _without_sizes(name: str) -> str:
    return re.sub(r"\bf32\b", "f64", re.sub(r"\b[iu](8|16|32|64|128|size)\b", "i64", name))


def _is_dataclass(hint: Any) -> bool:
    return isinstance(hint, type) and dataclasses.is_dataclass(hint)


def _optional(hint: Any) -> Any:
    """The X of `X | None`."""
    args = typing.get_args(hint) if typing.get_origin(hint) in (typing.Union, types.UnionType) else ()
    others = [arg for arg in args if arg is not type(None)]
    return others[0] if len(others) == 1 else None


class Codec(NamedTuple):
    """From a value to plain data, and back."""

    pack: Convert
    unpack: Convert


def codec(value: Any) -> Codec | tuple[None, None]:
    """That of a type of values, unless those are plain data as they are."""
    found = _codec(value, {}, in_dataclass=False)
    if found is _PLAIN:
        return None, None

    def pack(value: Any) -> Any:
        plain = found.pack(value)
        if found.pack(found.unpack(plain)) != plain:
            raise ValueError("it would not come back equal, since its class changes its fields when it is made")
        return plain

    return Codec(pack, found.unpack)


_PLAIN = Codec(lambda value: value, lambda value: value)


def _expect(cls: type, value: Any) -> Any:
    if not isinstance(value, cls) or (dataclasses.is_dataclass(cls) and type(value) is not cls):
        raise TypeError(f"a {type(value).__name__} is not a {cls.__name__}")
    return value


def _codec(hint: Any, known: dict[type, Codec], in_dataclass: bool) -> Codec:
    if _is_dataclass(hint):
        return known.get(hint) or _dataclass_codec(hint, known)
    origin, args = typing.get_origin(hint), typing.get_args(hint)
    parts = [_codec(arg, known, in_dataclass) for arg in args if arg not in (..., type(None))]
    if in_dataclass and tuple in (hint, origin):
        # Inside a struct no recorded type tells a tuple from a list.
        return _tuple_codec(parts, list)
    if all(part is _PLAIN for part in parts):
        return _PLAIN
    pack, unpack = parts[-1]
    if origin is tuple:
        return _tuple_codec(parts, tuple)
    if origin is list:
        return Codec(
            lambda items: [pack(item) for item in _expect(list, items)],
            lambda items: [unpack(item) for item in _expect(list, items)],
        )
    if origin is dict:
        return Codec(
            lambda entries: {key: pack(value) for key, value in _expect(dict, entries).items()},
            lambda entries: {key: unpack(value) for key, value in _expect(dict, entries).items()},
        )
    if _optional(hint) is not None:
        return Codec(lambda it: None if it is None else pack(it), lambda it: None if it is None else unpack(it))
    raise UsageError(f"a {hint!r} could not be read back; a dataclass can stand in a list, a tuple, a dict or `| None`")


def _tuple_codec(parts: list[Codec], stored_as: type) -> Codec:
    def paired(items: Any) -> Any:
        return zip(parts if len(parts) > 1 else (parts or [_PLAIN]) * len(items), items, strict=True)

    return Codec(
        lambda items: stored_as(part.pack(item) for part, item in paired(_expect(tuple, items))),
        lambda items: tuple(part.unpack(item) for part, item in paired(_expect(stored_as, items))),
    )


def _dataclass_codec(cls: Any, known: dict[type, Codec]) -> Codec:
    fields: dict[str, Codec] = {}
    set_later = [field.name for field in dataclasses.fields(cls) if not field.init]

    def pack(value: Any) -> Any:
        _expect(cls, value)
        return {name: field.pack(getattr(value, name)) for name, field in fields.items()}

    def unpack(plain: Any) -> Any:
        given = {name: fields[name].unpack(part) for name, part in _expect(dict, plain).items() if name in fields}
        later = {name: given.pop(name) for name in set_later if name in given}
        value = cls(**given)
        for name, part in later.items():
            object.__setattr__(value, name, part)
        return value

    # A field may be of this very class.
    known[cls] = Codec(pack, unpack)
    try:
        hints = typing.get_type_hints(cls, localns={cls.__name__: cls})
    except NameError as error:
        raise UsageError(f"the types of the fields of {cls.__name__} cannot be found: {error}") from error
    fields.update((field.name, _codec(hints[field.name], known, True)) for field in dataclasses.fields(cls))
    return known[cls]
