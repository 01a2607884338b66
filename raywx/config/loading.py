"""From YAML and dotted overrides to a `Config`, and back."""

import os
import posixpath
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from pydantic import ValidationError

from raywx.config.defaults import PRESETS, VERSIONS, implied_values, stored_by_0_1_0
from raywx.config.limits import check_limits
from raywx.config.messages import explain, missing_space
from raywx.config.paths import resolve_path
from raywx.config.schema import Config
from raywx.config.secrets import without_secrets
from raywx.config.section import Section, as_list
from raywx.config.sources import Source
from raywx.config.values import Origin, conform, escape_paths, resolve_paths, with_override
from raywx.config.yaml_text import as_yaml, parse, parse_override, read_text
from raywx.errors import ConfigError
from raywx.progress import log


def load_config(
    path: str, overrides: Sequence[str] = (), *, absolute_run_dir: bool = False
) -> Config:
    """Read a config from a YAML file.

    Args:
        path: A path or fsspec URL. The inputs that the file names are relative to it.
        overrides: `key=value` texts, applied in order. Their paths, and `run_dir`, are relative to
            the current folder.
        absolute_run_dir: Whether to refuse a relative output path, as a job submitted to Ray must.

    Returns:
        The validated config, in which every path is absolute.

    Raises:
        ConfigError: If the file cannot be read, or a key or value is wrong.
    """
    name = without_secrets(os.fspath(path))
    with _one_line(f"{name}: "):
        location = resolve_path(path)
        values = parse(read_text(location))
    base = posixpath.dirname(location.partition("?")[0] if "://" in location else location)
    return build_config(values, overrides, name=name, base=base, absolute_run_dir=absolute_run_dir)


def build_config(
    values: Any,
    overrides: Sequence[str] = (),
    *,
    name: str,
    base: str,
    absolute_run_dir: bool = False,
) -> Config:
    """Like `load_config`, for a mapping called `name` whose inputs are relative to `base`."""
    with _one_line(f"{name}: "):
        changes = [parse_override(text) for text in overrides]
        if not isinstance(values, dict):
            raise (isinstance(values, str) and missing_space(Config, values, "")) or ConfigError(
                "this is not a config; write `key: value` lines, such as `run_dir: a`"
            )
        check_limits(values)
        origin = Origin(base, stored_by_0_1_0(values))
        values = conform(values, Config, "", origin)
        if origin.stored_by_0_1_0:
            values["defaults"] = "0.1.0"
        config = _build(values, changes, absolute_run_dir)
        for message in _unused_storage_options(config, ""):
            log.warning("%s: %s", name, message)
        for message in _unknown_swept_keys(config):
            # Version 0.1.0 accepted these, and what it stored must keep loading.
            if config.defaults != "0.1.0":
                raise ConfigError(message)
            log.warning("%s: %s", name, message)
        return config


def load_source(value: Any) -> Source:
    """Make a source from a path, a list of paths or a mapping, which may be YAML text in braces.

    Raises:
        ConfigError: If a key or value is wrong.
    """
    with _one_line("source: "):
        if isinstance(value, str) and value.startswith("{"):
            value = parse(value)
        check_limits(value)
    with _one_line(""):
        values = resolve_paths(conform(value, Source, "source", Origin()), "source")
        try:
            source = Source.model_validate(values)
        except ValidationError as error:
            raise ConfigError(f"source.{explain(error, Source)}") from None
        if message := next(_unused_storage_options(source, "source"), None):
            log.warning("%s", message)
        return source


def with_values(config: Config, values: Mapping[str, Any]) -> Config:
    """Copy `config`, with each dotted key set as an override would set it."""
    with _one_line(""):
        return _build(config.model_dump(exclude_unset=True), list(values.items()), False)


def for_run(config: Config, stored_config_text: str) -> Config:
    """Give a config the defaults that its run folder was made with, unless it sets `defaults`.

    Args:
        config: The config that the user gave.
        stored_config_text: The YAML of the config that is stored in the run folder.

    Returns:
        A config with the same explicit values, whose other keys follow the run's version.

    Raises:
        ConfigError: If the stored config does not tell a version that this raywx knows.
    """
    if "defaults" in config.model_fields_set:
        return config
    name = f"{without_secrets(config.run_dir)}: the run's stored config"
    fix = f"set `defaults` to one of {', '.join(VERSIONS)}"
    try:
        stored = parse(stored_config_text)
    except ConfigError:
        stored = None
    if not isinstance(stored, dict):
        raise ConfigError(f"{name} is damaged, so its defaults are unknown; {fix}")
    version = stored.get("defaults", "0.1.0")
    if version not in VERSIONS:
        raise ConfigError(
            f"{name} has the defaults of version {version!r:.20}; upgrade raywx, or {fix}"
        )
    return with_values(config, {"defaults": version})


def dump_config(config: Config) -> str:
    """Write every value of `config` but its secrets, as YAML that reads the same anywhere."""
    return as_yaml(escape_paths(without_secrets(config.model_dump(mode="json")), Config))


@contextmanager
def _one_line(prefix: str) -> Iterator[None]:
    """Start the message of a ConfigError with `prefix`, and keep it on one line."""
    try:
        yield
    except ConfigError as error:
        raise ConfigError(" ".join(f"{prefix}{error}".splitlines())) from None


def _build(values: dict[str, Any], changes: list[tuple[str, Any]], absolute: bool) -> Config:
    if any(key == "preset" and value != values.get(key, "default") for key, value in changes):
        values = _without_preset_values(values)
    for key, value in changes:
        values = with_override(values, key, value)
    check_limits(values)
    try:
        return Config.model_validate(resolve_paths(values, "", absolute_outputs=absolute))
    except ValidationError as error:
        raise ConfigError(explain(error, Config)) from None


def _without_preset_values(values: dict[str, Any]) -> dict[str, Any]:
    """Drop the values that only repeat the current preset, so that another can take effect."""
    values = dict(values)
    current = implied_values(values.get("defaults"), values.get("preset"))
    for preset in PRESETS.values():
        for name, keys in preset.items():
            given = values.get(name)
            if isinstance(given, dict):
                implied = Config.model_fields[name].default.model_dump() | current.get(name, {})
                values[name] = {k: v for k, v in given.items() if k not in keys or v != implied[k]}
    return values


def _unknown_swept_keys(config: Config) -> Iterator[str]:
    """Describe each key of `tune.space` that names nothing."""
    values = config.model_dump()
    for key in config.tune.space:
        try:
            with_override(values, key, [])
        except ConfigError as error:
            yield f"tune.space: {error}"


def _unused_storage_options(section: Section, where: str) -> Iterator[str]:
    if isinstance(section, Source):
        if section.storage_options and not any("://" in p or "::" in p for p in section.path):
            yield (
                f"{where}.storage_options: these apply only to a URL, and {section.path[0]} is a "
                "local path; remove them, or give the URL"
            )
        return
    for name, value in section:
        for i, item in enumerate(as_list(value)):
            if isinstance(item, Section):
                key = f"{where}.{name}" + ("" if item is value else f".{i}")
                yield from _unused_storage_options(item, key.lstrip("."))
