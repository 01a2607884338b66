"""Limits that keep the time and memory of reading any config small."""

from typing import Any

import yaml

from raywx.errors import ConfigError

MAX_BYTES = 2**20
MAX_DEPTH = 20
MAX_VALUES = 200_000
MAX_CHARACTERS = 2_000_000
MAX_PATH_LENGTH = 8192

TOO_DEEP = (
    f"lists and mappings are nested more than {MAX_DEPTH} deep, or contain themselves; "
    "remove the extra nesting"
)


def check_limits(root: Any) -> None:
    """Refuse plain values or YAML nodes that are too deep or too large.

    An item counts each time that it is referred to, and the walk stops at the first limit. It
    therefore also ends on a value that contains itself, and on aliases of aliases.
    """
    values, characters, pending = 1, 0, [(root, 1)]
    while pending:
        item, depth = pending.pop()
        if isinstance(item, yaml.MappingNode):
            item = [node for pair in item.value for node in pair]
        elif isinstance(item, yaml.Node):
            item = item.value
        elif isinstance(item, dict):
            item = [*item, *item.values()]
        if isinstance(item, str):
            characters += len(item)
        elif isinstance(item, list | tuple | set | frozenset):
            if depth > MAX_DEPTH:
                raise ConfigError(TOO_DEEP)
            values += len(item)
            if values <= MAX_VALUES:
                pending += [(child, depth + 1) for child in item]
        if values > MAX_VALUES or characters > MAX_CHARACTERS:
            raise ConfigError(
                f"this holds more than {MAX_VALUES:,} values or {MAX_CHARACTERS:,} characters, "
                "counting each use of a YAML alias; name many files with a glob"
            )
