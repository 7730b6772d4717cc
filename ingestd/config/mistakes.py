"""Finds the key that made a configuration invalid, and the nearest right key or value."""

import difflib
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import msgspec
from msgspec import inspect

from ingestd.config.schema import SEE_EXAMPLE, Config
from ingestd.errors import ConfigError
from ingestd.text import printable, quoted

Hook = Callable[[type, object], object]


def explain(table: dict[str, Any], hook: Hook) -> ConfigError:
    root = inspect.type_info(Config)
    assert isinstance(root, inspect.StructType)
    return _in_table(table, root, "", hook) or ConfigError("a value is wrong", SEE_EXAMPLE)


def _nearest(wrong: object, choices: Iterable[str]) -> str | None:
    by_lower_case = {choice.lower(): choice for choice in choices}
    close = difflib.get_close_matches(str(wrong).lower(), by_lower_case, n=1, cutoff=0.5)
    return by_lower_case[close[0]] if close else None


def _wrong_choice(key: str, value: object, choices: list[str]) -> ConfigError:
    close = _nearest(value, choices)
    hint = f'Did you mean "{close}"? ' if close else ""
    return ConfigError(f"{key} is {quoted(value)}", f"{hint}It may be: {', '.join(choices)}.")


def _all_keys(kind: inspect.Type, prefix: str = "") -> Iterator[str]:
    if isinstance(kind, inspect.DictType):
        yield from _all_keys(kind.value_type, f"{prefix}NAME.")
    for field in kind.fields if isinstance(kind, inspect.StructType) else ():
        yield prefix + field.encode_name
        yield from _all_keys(field.type, f"{prefix}{field.encode_name}.")


def _unknown_key(prefix: str, key: str, known: Iterable[str]) -> ConfigError:
    elsewhere = [full for full in _all_keys(inspect.type_info(Config)) if full.endswith(f".{key}")]
    close = _nearest(key, known)
    everywhere = _nearest(key, _all_keys(inspect.type_info(Config)))
    meant = elsewhere[0] if elsewhere else prefix + close if close else everywhere
    remedy = f"Did you mean {meant}?" if meant else f"The keys here are: {', '.join(known)}."
    return ConfigError(f"{prefix}{printable(key)} is not a setting", remedy)


def _in_table(
    table: dict[str, Any], kind: inspect.StructType, prefix: str, hook: Hook
) -> ConfigError | None:
    fields = {field.encode_name: field for field in kind.fields}
    annotations = {field.encode_name: field.type for field in msgspec.structs.fields(kind.cls)}
    for key, value in table.items():
        if key == kind.tag_field:
            continue
        if key not in fields:
            return _unknown_key(prefix, key, fields)
        try:
            msgspec.convert(value, annotations[key], dec_hook=hook)
        except msgspec.ValidationError as error:
            problem = str(error).partition(" - at")[0].replace("`", "").replace(" | null", "")
            return _in_value(value, fields[key].type, prefix + key, hook) or ConfigError(
                f"{prefix}{key} is {quoted(value)}", f"{problem}."
            )
    missing = [name for name, field in fields.items() if field.required and name not in table]
    return ConfigError(f"{prefix}{missing[0]} is missing", SEE_EXAMPLE) if missing else None


def _in_value(value: Any, kind: inspect.Type, key: str, hook: Hook) -> ConfigError | None:
    parts: list[tuple[Any, inspect.Type, str]] = []
    match kind, value:
        case inspect.LiteralType(values=choices), _ if value not in choices:
            return _wrong_choice(key, value, [str(choice) for choice in choices])
        case inspect.StructType(), dict():
            return _in_table(value, kind, f"{key}.", hook)
        case inspect.DictType(), dict():
            parts = [(item, kind.value_type, f"{key}.{printable(n)}") for n, item in value.items()]
        case inspect.VarTupleType(), list():
            parts = [(item, kind.item_type, f"{key}[{n}]") for n, item in enumerate(value)]
        case inspect.UnionType(types=(inspect.StructType(tag_field=str(tag_field)), *_)), dict():
            tags = {str(getattr(option, "tag", "")): option for option in kind.types}
            if str(value.get(tag_field)) not in tags:
                return _wrong_choice(f"{key}.{tag_field}", value.get(tag_field), list(tags))
            parts = [(value, tags[value[tag_field]], key)]
        case inspect.UnionType(), _:
            parts = [(value, kind.types[0], key)]
    return next(filter(None, (_in_value(*part, hook) for part in parts)), None)
