"""From YAML and dotted overrides to a `Config`, and back."""

import difflib
import glob
import os
import posixpath
import re
from collections.abc import Iterator, Mapping, Sequence
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin
from urllib.parse import unquote

from pydantic import ValidationError

from raywx.config.schema import NAMED_REGIONS, PRESETS, Config
from raywx.config.secrets import without_secrets
from raywx.config.sources import Section, Source, as_list
from raywx.config.yaml_text import NUMBER, Bare, as_yaml, parse, parse_override, read_text
from raywx.errors import ConfigError

_BOOLEANS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


def load_config(
    path: str, overrides: Sequence[str] = (), *, absolute_run_dir: bool = False
) -> Config:
    """Read a YAML file or URL. Inputs are relative to it; `run_dir` and overrides to the cwd."""
    name = without_secrets(os.fspath(path))
    location = _absolute(os.fspath(path), "")
    try:
        values = parse(read_text(location))
    except ConfigError as error:
        raise ConfigError(f"{name}: {error}") from None
    base = posixpath.dirname(location.partition("?")[0] if "://" in location else location)
    return build_config(values, overrides, name=name, base=base, absolute_run_dir=absolute_run_dir)


def build_config(
    values: dict,
    overrides: Sequence[str] = (),
    *,
    name: str,
    base: str,
    absolute_run_dir: bool = False,
) -> Config:
    """Like `load_config`, for `values` called `name` whose inputs are relative to `base`."""
    try:
        return _build(values, [parse_override(text) for text in overrides], base, absolute_run_dir)
    except ConfigError as error:
        raise ConfigError(" ".join(f"{name}: {error}".splitlines())) from None


def load_source(value: Any) -> Source:
    """A source from a path, a list of them, or a mapping, which may be YAML text in braces."""
    try:
        text = isinstance(value, str) and value.startswith("{")
        return Source.model_validate(
            _conform(parse(value) if text else value, Source, "source", "")
        )
    except ValidationError as error:
        raise ConfigError(f"source.{_explain(error, Source)}") from None


def with_values(config: Config, values: Mapping[str, Any]) -> Config:
    """A copy of `config` with each dotted key set as an override would set it."""
    return _build(config.model_dump(exclude_unset=True), list(values.items()), "", False)


def dump_config(config: Config) -> str:
    """Every value of `config` but its secrets, as YAML that reads the same from any folder."""
    return as_yaml(without_secrets(config.model_dump(mode="json")))


def options(annotation: Any) -> list[Any]:
    """The types that an annotation allows, without unions and `Annotated`."""
    if get_origin(annotation) is Annotated:
        return options(get_args(annotation)[0])
    if get_origin(annotation) in (Union, UnionType):
        return [option for part in get_args(annotation) for option in options(part)]
    return [annotation]


def section_of(annotation: Any) -> type[Section] | None:
    """The section that an annotation holds, alone or in a list."""
    return next((t for t in _leaves(annotation) if issubclass(t, Section)), None)


def _leaves(annotation: Any) -> Iterator[Any]:
    for option in options(annotation):
        if get_origin(option) is Literal:
            yield from map(type, get_args(option))
        elif get_origin(option) is dict:
            yield from _leaves(get_args(option)[1])
        elif get_origin(option):
            yield from (leaf for part in get_args(option) for leaf in _leaves(part))
        elif option not in (NoneType, Ellipsis):
            yield option


def _keys(section: type[Section], prefix: str = "") -> Iterator[str]:
    for name, field in section.model_fields.items():
        yield prefix + name
        if inner := section_of(field.annotation):
            yield from _keys(inner, f"{prefix}{name}.")


def _absolute(path: str, base: str, *, pattern: bool = False) -> str:
    """`path` seen from the folder `base`. In a `pattern`, a name that exists is no wildcard."""
    if path.startswith("file://"):
        path = path.removeprefix("file://").removeprefix("localhost")
        path = path if os.path.exists(path) else unquote(path)
    if "://" in path:
        return path
    head, _, tail = path.partition("/")
    if (home := os.path.expanduser(head)) != head:
        base, path = home, tail
    scheme, separator, folder = base.rpartition("://")
    if os.path.isabs(path):
        scheme, separator, folder = "", "", "/"
    # A link is resolved first, so that ".." leads where it does in a shell.
    folder = folder if scheme else os.path.realpath(folder)
    parts = path.strip("/").split("/")
    while parts and not scheme and os.path.exists(os.path.join(folder, parts[0])):
        folder = os.path.join(folder, parts.pop(0))
    joined = posixpath.join(glob.escape(folder) if pattern else folder, *parts)
    return scheme + separator + posixpath.normpath(joined)


def _field_type(section: type[Section] | None, name: str, where: str) -> Any:
    if section and name in section.model_fields:
        return section.model_fields[name].annotation
    key = f"{where}.{name}".lstrip(".")
    plain = re.sub(r"\.\d+(?=\.)", "", key).lower()

    def likeness(known: str) -> float:
        pairs = ((name.lower().rpartition(".")[2], known.rpartition(".")[2]), (plain, known))
        last, whole = (difflib.SequenceMatcher(None, a, b).ratio() for a, b in pairs)
        return last + whole

    nearest = max(_keys(Config), key=likeness)
    if nearest == plain and "." in name:
        raise ConfigError(f"{key}: in a file, keys are not dotted; nest each under the one before")
    if likeness(nearest) > 1.2:
        raise ConfigError(f"{key}: unknown key; did you mean {nearest}?")
    mend = f"use one of {', '.join(section.model_fields)}" if section else f"set {where} itself"
    raise ConfigError(f"{key}: unknown key; {mend}")


def _conform(value: Any, annotation: Any, where: str, base: str) -> Any:
    """A copy of `value` with keys checked, scalars typed, sources in full and inputs absolute."""
    section, leaves = section_of(annotation), set(_leaves(annotation))
    if isinstance(value, Section):
        value = value.model_dump(exclude_unset=True)
    if section is Source and value is not None:
        if annotation is not Source:
            items = enumerate(as_list(value))
            return [_conform(item, Source, f"{where}.{i}", base) for i, item in items]
        value = value if isinstance(value, dict) else {"path": value}
    if section and annotation is section and value is None:
        return {}
    if isinstance(value, dict):
        copy = {}
        for key, item in zip(map(str, value), value.values(), strict=True):
            inner = _field_type(section, key, where) if section else annotation
            copy[key] = _conform(item, inner, f"{where}.{key}".lstrip("."), base)
        if section is Source and "path" in copy:
            copy["path"] = _inputs(copy["path"], where, base)
        return copy
    if isinstance(value, list | tuple):
        return [_conform(item, annotation, f"{where}.{i}", base) for i, item in enumerate(value)]
    if isinstance(value, Bare) and leaves != {str}:
        if NUMBER.match(value):
            return float(value) if set(value) & set(".eE") else int(value)
        if leaves & {Any, bool} and value.lower() in _BOOLEANS:
            return _BOOLEANS[value.lower()]
    return str(value) if isinstance(value, Bare | os.PathLike) else value


def _inputs(paths: Any, where: str, base: str) -> list[str]:
    if not all(isinstance(path, str) and path.strip() for path in as_list(paths)):
        raise ConfigError(f"{where}: this is no path; give a path, glob or URL, or a list of them")
    return [_absolute(path, base, pattern=True) for path in as_list(paths)]


def _assign(old: Any, annotation: Any, parts: list[str], value: Any, where: str) -> Any:
    """`old`, with `value` at the key `parts` below it."""
    if not parts:
        new = _conform(value, annotation, where, "")
        return _inputs(new, where, "") if where.endswith(".path") and annotation != Any else new
    name, rest = parts[0], parts[1:]
    section = section_of(annotation)
    if section is Source and annotation is not Source:
        sources = list(old or [])
        if not name.isdecimal():
            _field_type(Source, name, where)
            return [_assign(source, Source, parts, value, where) for source in sources]
        if int(name) >= len(sources):
            raise ConfigError(f"{where}.{name}: there are {len(sources)} entries; count from 0")
        sources[int(name)] = _assign(sources[int(name)], Source, rest, value, f"{where}.{name}")
        return sources
    if annotation is Any or where.endswith("storage_options"):
        inner: Any = Any
    elif get_origin(annotation) is dict:
        name, rest, inner = ".".join(parts), [], get_args(annotation)[1]
    else:
        inner = _field_type(section, name, where)
    if where == "region" and isinstance(old, str):
        old = NAMED_REGIONS.get(old)
    old = old if isinstance(old, dict) else {}
    return {**old, name: _assign(old.get(name), inner, rest, value, f"{where}.{name}".lstrip("."))}


def _leave_preset(values: dict[str, Any]) -> None:
    """Drop the values that only spell out the current preset, so that another can take effect."""
    current = PRESETS.get(str(values.get("preset")), {})
    for preset in PRESETS.values():
        for name, keys in preset.items():
            given = values.get(name)
            if isinstance(given, dict):
                implied = Config.model_fields[name].default.model_dump() | current.get(name, {})
                values[name] = {k: v for k, v in given.items() if k not in keys or v != implied[k]}


def _build(values: Any, changes: list[tuple[str, Any]], base: str, absolute: bool) -> Config:
    if not isinstance(values, dict):
        raise ConfigError("this is not a config; write `key: value` lines, such as `run_dir: a`")
    values = _conform(values, Config, "", base)
    if any(key == "preset" and value != values.get(key, "default") for key, value in changes):
        _leave_preset(values)
    for key, value in changes:
        values = _assign(values, Config, key.split("."), value, "")
    run_dir = values.get("run_dir")
    if isinstance(run_dir, str) and run_dir:
        values["run_dir"] = _absolute(run_dir, "")
        if absolute and values["run_dir"] != _absolute(run_dir, "elsewhere://"):
            raise ConfigError(
                f"run_dir: {run_dir} is relative, and Ray discards a submitted job's working "
                "directory; use s3://BUCKET/NAME or an absolute path"
            )
    try:
        config = Config.model_validate(values)
    except ValidationError as error:
        raise ConfigError(_explain(error)) from None
    for key in config.tune.space:
        try:
            _assign(config.model_dump(), Config, key.split("."), [], "")
        except ConfigError as error:
            raise ConfigError(f"tune.space: {error}") from None
    return config


def _explain(error: ValidationError, root: type[Section] = Config) -> str:
    """The first mistake. Of a union's branches, the one whose shape the value has."""
    found = []
    for detail in error.errors():
        annotation: Any = root
        key, branch = [], False
        for part in detail["loc"]:
            section = section_of(annotation)
            branch = len([t for t in options(annotation) if t is not NoneType]) > 1
            if branch:
                annotation = section if section and part == section.__name__ else Any
                continue
            key.append(str(part))
            if section and part in section.model_fields:
                annotation = section.model_fields[str(part)].annotation
        found.append((branch and detail["type"].endswith("_type"), ".".join(key), detail))
    misfit, where, detail = min(found, key=lambda entry: entry[0])
    given = "an empty value" if detail["input"] is None else repr(without_secrets(detail["input"]))
    cause = f"{given[:60]} cannot be used; " + re.sub(r"^\w+ should", "it should", detail["msg"])
    if detail["type"] == "value_error":
        cause = detail["msg"].removeprefix("Value error, ")
    elif detail["type"] == "missing":
        cause = "this is required; add it"
    elif misfit or detail["type"] == "model_type":
        cause = f"{given[:60]} has the wrong form; docs/config.md shows the right one"
    cause = cause.replace(" after validation", "").replace("tuple", "list")
    return f"{where}: {cause}" if where else cause
