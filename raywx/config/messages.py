"""One-line explanations of an unknown key and of a value that failed validation."""

import difflib
import re
from collections.abc import Iterator
from types import NoneType
from typing import Any, get_origin

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from raywx.config.schema import Config
from raywx.config.secrets import without_secrets
from raywx.config.section import Section, item_type, options, section_of
from raywx.errors import ConfigError


def unknown_key(section: type[Section] | None, name: str, where: str) -> ConfigError:
    """The error for the key `name` below the dotted key `where`, with the likeliest fix."""
    if section and (error := missing_space(section, name, where)):
        return error
    name = without_secrets(name)[:80]
    key = f"{where}.{name}".lstrip(".")
    unnumbered = re.sub(r"\.\d+(?=\.)", "", key).lower()

    in_section = (
        difflib.get_close_matches(name.lower(), section.model_fields, 1, 0.85) if section else []
    )
    if in_section:
        return ConfigError(
            f"{key}: unknown key; did you mean {f'{where}.{in_section[0]}'.lstrip('.')}?"
        )

    def likeness(known: str) -> float:
        pairs = ((name.lower().rpartition(".")[2], known.rpartition(".")[2]), (unnumbered, known))
        last, whole = (difflib.SequenceMatcher(None, a, b).ratio() for a, b in pairs)
        return last + whole

    # The argument of `load_source` stands outside any config.
    alone = section is not None and where == "source"
    nearest = max(_keys(section, "source.") if section and alone else _keys(Config), key=likeness)
    if nearest == unnumbered and "." in name:
        return ConfigError(f"{key}: in a file, keys are not dotted; nest each under the one before")
    if likeness(nearest) > 1.2:
        return ConfigError(f"{key}: unknown key; did you mean {nearest}?")
    fix = f"use one of {', '.join(section.model_fields)}" if section else f"set {where} itself"
    return ConfigError(f"{key}: unknown key; {fix}")


def missing_space(section: type[Section], text: str, where: str) -> ConfigError | None:
    """The error for `key:value` or `key=value`, which YAML reads as one piece of text."""
    match = re.match(r"(\w+) ?[:=](?!//|:)", text)
    if not match or match[1] not in (*section.model_fields, *section.aliases):
        return None
    key = f"{where}.{match[1]}".lstrip(".")
    return ConfigError(f"{key}: write a colon and a space after the key, as in `{match[1]}: ...`")


def _keys(section: type[Section], prefix: str = "") -> Iterator[str]:
    for name in section.model_fields:
        yield prefix + name
        if inner := section_of(section.annotation_of(name)):
            yield from _keys(inner, f"{prefix}{name}.")
    yield from (prefix + alias for alias in section.aliases)


def explain(error: ValidationError, root: type[Section]) -> str:
    """Describe the first mistake. Of a union's branches, take the one whose shape the value has."""
    found = [(*_locate(detail, root), detail) for detail in error.errors()]
    misfit, where, annotation, detail = min(found, key=lambda entry: entry[0])
    value = detail["input"]
    given = "an empty value" if value is None else repr(without_secrets(value))[:60]
    takes_list = any(get_origin(option) in (list, tuple) for option in options(annotation))
    if detail["type"] == "value_error":
        cause = detail["msg"].removeprefix("Value error, ")
    elif detail["type"] == "missing":
        cause = "this is required; add it"
    elif takes_list and isinstance(value, str) and "," in value and "_type" in detail["type"]:
        cause = f"a list needs brackets; write [{without_secrets(value)[:60]}]"
    elif misfit or detail["type"] == "model_type":
        cause = f"{given} has the wrong form; docs/config.md shows the right one"
    elif isinstance(value, str) and re.fullmatch(r"[-+]?\d+,[\d,]+", value):
        cause = f"{given} is not a number; use a decimal point, and no thousands separator"
    else:
        rule = re.sub(r"^\w+ should", "it should", detail["msg"])
        cause = f"{given} cannot be used; " + rule.replace(" after validation", "")
        cause = cause.replace("valid tuple", "list in brackets")
    return f"{where}: {cause}" if where else cause


def _locate(detail: ErrorDetails, root: type[Section]) -> tuple[bool, str, Any]:
    """Whether the value has another shape than its union branch, its dotted key, and its type."""
    annotation: Any = root
    declared: Any = root
    key, branch = [], False
    for part in detail["loc"]:
        section = section_of(annotation)
        branch = len([option for option in options(annotation) if option is not NoneType]) > 1
        if branch:
            annotation = section if section and part == section.__name__ else Any
            continue
        key.append(str(part)[:80])
        if section and part in section.model_fields:
            annotation = declared = section.model_fields[str(part)].annotation
        elif section_of(item_type(annotation)):
            annotation = declared = item_type(annotation)
    return branch and detail["type"].endswith("_type"), ".".join(key), declared
