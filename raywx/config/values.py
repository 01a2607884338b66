"""Fitting parsed YAML and overrides to the schema, before pydantic validates them.

The type annotation of each key decides what happens to its value, so a new section needs no code
here. Throughout, `where` is the dotted key of the value at hand.
"""

import os
import re
from dataclasses import dataclass
from types import NoneType
from typing import Any, get_origin

from raywx.config import paths
from raywx.config.limits import MAX_DEPTH, TOO_DEEP, check_limits
from raywx.config.messages import missing_space, unknown_key
from raywx.config.regions import named_region
from raywx.config.schema import Config
from raywx.config.section import (
    PathRole,
    Section,
    as_list,
    item_type,
    leaf_types,
    options,
    path_role,
    section_of,
)
from raywx.config.sources import Source
from raywx.config.typography import plain
from raywx.config.yaml_text import NUMBER, Bare
from raywx.errors import ConfigError

_BOOLEANS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_LONGEST_NUMBER = 100
_SPACE = "tune.space"


@dataclass(frozen=True)
class Origin:
    """Where values come from. The default stands for an override or an argument.

    Attributes:
        folder: The folder that relative inputs start from, or "" for the current one.
        stored_by_0_1_0: Whether the values are a config stored by 0.1.0, which did not escape `$`.
    """

    folder: str = ""
    stored_by_0_1_0: bool = False


@dataclass(frozen=True)
class _TypedPath:
    """A path that is resolved last, so that an override can replace one with an unset variable."""

    text: str
    role: PathRole
    origin: Origin

    def resolved(self, absolute_outputs: bool) -> str:
        is_output = self.role is PathRole.OUTPUT
        base = "" if is_output else self.origin.folder
        path = self._expanded(base)
        if is_output and absolute_outputs and paths.is_relative(path):
            raise ConfigError(
                f"{path} is relative, and Ray discards a submitted job's working directory; "
                "use s3://BUCKET/NAME or an absolute path"
            )
        is_pattern = self.role is PathRole.PATTERN
        several = isinstance(self.text, Bare) and re.search(r"\.[A-Za-z]\w*,", path)
        if is_pattern and several and "://" not in base + path and not paths.exists(path, base):
            raise ConfigError(f"a list of paths needs brackets; write [{self.text}]")
        return paths.absolute(path, base, pattern=is_pattern)

    def _expanded(self, base: str) -> str:
        text = str(self.text)
        if self.origin.stored_by_0_1_0 and "://" in text:
            return text
        try:
            return paths.expand(text, base, unquoted=isinstance(self.text, Bare))
        except ConfigError:
            if self.origin.stored_by_0_1_0 and os.path.isabs(text):
                return text
            raise


def conform(value: Any, annotation: Any, where: str, origin: Origin) -> Any:
    """Copy `value` with keys checked, scalars typed, sources in full and paths marked."""
    section = section_of(annotation)
    if isinstance(value, Section):
        value = value.model_dump(exclude_unset=True)
        check_limits(value)
    if isinstance(value, Bare):
        if value.lower() == "none" and NoneType in options(annotation):
            return None
        if section and (error := missing_space(section, value, where)):
            raise error
    if section is Source and value is not None:
        if annotation is not Source:
            items = enumerate(as_list(value))
            return [conform(item, Source, f"{where}.{i}", origin) for i, item in items]
        if not isinstance(value, dict):
            return {"path": _mark_paths(as_list(value), PathRole.PATTERN, where, origin)}
    if section and annotation is section and value is None:
        return {}
    if isinstance(value, dict):
        return _conform_mapping(value, annotation, where, origin)
    if role := path_role(annotation):
        return None if value is None else _mark_paths(value, role, where, origin)
    if isinstance(value, list | tuple):
        return [conform(item, annotation, f"{where}.{i}", origin) for i, item in enumerate(value)]
    if isinstance(value, Bare):
        return _scalar(value, leaf_types(annotation))
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _conform_mapping(value: dict, annotation: Any, where: str, origin: Origin) -> dict[str, Any]:
    section = section_of(annotation)
    copy: dict[str, Any] = {}
    spellings: dict[str, str] = {}
    for key, item in value.items():
        name, inner = (
            _field(section, str(key), where) if section else (str(key), item_type(annotation))
        )
        if where == _SPACE:
            name = _space_key(name)
        if name in copy:
            both = f"{spellings[name]} and {key} are the same key; keep one of them"
            raise ConfigError(f"{where}: {both}" if where else both)
        spellings[name] = key
        copy[name] = conform(item, inner, _below(where, name), origin)
    return copy


def _scalar(value: Bare, allowed: frozenset[Any]) -> Any:
    word = plain(value)
    if allowed != {str} and len(word) <= _LONGEST_NUMBER and NUMBER.match(word):
        return float(word) if set(word) & set(".eE") else int(word)
    if allowed & {Any, bool} and word.lower() in _BOOLEANS:
        return _BOOLEANS[word.lower()]
    return str(value)


def _mark_paths(value: Any, role: PathRole, where: str, origin: Origin) -> Any:
    if isinstance(value, list | tuple):
        return [_mark_paths(item, role, where, origin) for item in value]
    text = os.fspath(value) if isinstance(value, os.PathLike) else value
    if not isinstance(text, str) or not text.strip():
        several = ", a glob, or a list of them" if role is PathRole.PATTERN else ""
        raise ConfigError(f"{where}: this is no path; give a path or URL{several}")
    return _TypedPath(text, role, origin)


def _field(section: type[Section] | None, key: str, where: str) -> tuple[str, Any]:
    """The name and the type of the field that `key` spells."""
    name = plain(key)
    if section and (name := section.aliases.get(name, name)) in section.model_fields:
        return name, section.annotation_of(name)
    raise unknown_key(section, key, where)


def _space_key(key: str) -> str:
    """A dotted key of `tune.space` without aliases, since the sweep's hash depends on it."""
    section: type[Section] | None = Config
    parts = key.split(".")
    for i, part in enumerate(map(plain, parts)):
        if section and not part.isdecimal():
            parts[i] = section.aliases.get(part, part)
            known = parts[i] in section.model_fields
            section = section_of(section.annotation_of(parts[i])) if known else None
    return ".".join(parts)


def _below(where: str, name: object) -> str:
    return f"{where}.{str(name)[:80]}".lstrip(".")


def with_override(values: dict[str, Any], key: str, value: Any) -> dict[str, Any]:
    """Copy a config's conformed values, with `value` at the dotted `key`."""
    parts = key.split(".")
    if len(parts) > MAX_DEPTH:
        raise ConfigError(f"{key[:60]}...: {TOO_DEEP}")
    check_limits(value)
    return _assign(values, Config, parts, value, "")


def _assign(old: Any, annotation: Any, parts: list[str], value: Any, where: str) -> Any:
    if not parts:
        return conform(value, annotation, where, Origin())
    name, rest = parts[0], parts[1:]
    section = section_of(annotation)
    if section is Source and annotation is not Source:
        return _assign_in_sources(list(old or []), parts, value, where)
    if annotation is Any or where.endswith("storage_options"):
        inner: Any = Any
    elif get_origin(annotation) is dict and section_of(item_type(annotation)):
        inner = item_type(annotation)
    elif get_origin(annotation) is dict:
        name, rest, inner = ".".join(parts), [], item_type(annotation)
        name = _space_key(name) if where == _SPACE else name
    else:
        name, inner = _field(section, name, where)
    if where == "region" and isinstance(old, str):
        old = named_region(old)
    old = old if isinstance(old, dict) else {}
    return {**old, name: _assign(old.get(name), inner, rest, value, _below(where, name))}


def _assign_in_sources(sources: list[Any], parts: list[str], value: Any, where: str) -> list[Any]:
    """Change the source that `parts` numbers, or every source if it gives no number."""
    numbered = re.fullmatch(r"\d{1,9}", parts[0])
    if not numbered:
        _field(Source, parts[0], where)
    if not sources:
        raise ConfigError(f"{where} has no sources to change; set {where} itself first")
    if not numbered:
        check_limits([value] * len(sources))
        return [_assign(source, Source, parts, value, where) for source in sources]
    index = int(parts[0])
    if index >= len(sources):
        raise ConfigError(f"{where}.{index}: there are {len(sources)} entries; count from 0")
    sources[index] = _assign(sources[index], Source, parts[1:], value, f"{where}.{index}")
    return sources


def resolve_paths(value: Any, where: str, *, absolute_outputs: bool = False) -> Any:
    """Copy conformed values, with each marked path expanded and made absolute."""
    if isinstance(value, dict):
        return {
            key: resolve_paths(item, _below(where, key), absolute_outputs=absolute_outputs)
            for key, item in value.items()
        }
    if isinstance(value, list):
        return [
            resolve_paths(
                item,
                _below(where, i) if isinstance(item, dict) else where,
                absolute_outputs=absolute_outputs,
            )
            for i, item in enumerate(value)
        ]
    try:
        return value.resolved(absolute_outputs) if isinstance(value, _TypedPath) else value
    except ConfigError as error:
        raise ConfigError(f"{where}: {error}") from None


def escape_paths(value: Any, annotation: Any) -> Any:
    """Copy dumped values, with each path spelled so that loading it expands nothing."""
    if isinstance(value, list):
        return [escape_paths(item, annotation) for item in value]
    if isinstance(value, dict):
        section = section_of(annotation)
        return {
            key: escape_paths(
                item, section.annotation_of(key) if section else item_type(annotation)
            )
            for key, item in value.items()
        }
    return paths.escape(value) if isinstance(value, str) and path_role(annotation) else value
