"""YAML as people type and save it."""

import codecs
import re
from typing import Any

import yaml

from raywx.config.secrets import without_secrets
from raywx.errors import ConfigError

NUMBER = re.compile(r"[-+]?(\d+(_\d+)*\.?\d*|\.\d+)([eE][-+]?\d+)?$")
_MAX_BYTES = 2**20


class Bare(str):
    """An unquoted scalar. Its key's type decides what it is, so `0010` can stay a year."""


class _Loader(yaml.SafeLoader):
    def resolve(self, kind: Any, value: Any, implicit: Any) -> str:
        tag = super().resolve(kind, value, implicit)
        bare = kind is yaml.ScalarNode and implicit[0] and not tag.endswith((":null", ":merge"))
        return "!bare" if bare else tag

    def compose_mapping_node(self, anchor: Any) -> yaml.MappingNode:
        node = super().compose_mapping_node(anchor)
        keys = [key.value for key, _ in node.value]
        for i, (key, _) in enumerate(node.value):
            if key.value in keys[:i]:
                line = key.start_mark.line + 1
                raise ConfigError(f"line {line}: {key.value} is given twice; keep one of them")
        return node


class _Dumper(yaml.SafeDumper):
    def represent_list(self, data: Any) -> yaml.SequenceNode:
        inline = not any(isinstance(item, dict) for item in data)
        return self.represent_sequence("tag:yaml.org,2002:seq", data, flow_style=inline)


_Loader.add_constructor("!bare", lambda loader, node: Bare(node.value))
_Dumper.add_representer(list, _Dumper.represent_list)
# Makes the dumper quote text such as 1e3, which only our loader would take for a number.
_Dumper.add_implicit_resolver("!bare", NUMBER, list("+-.0123456789"))


def read_text(location: str) -> str:
    try:
        if "://" in location:
            import fsspec  # Slow to import, and most configs are local.

        with fsspec.open(location) if "://" in location else open(location, "rb") as file:
            data = file.read(_MAX_BYTES + 1)
    except FileNotFoundError:
        raise ConfigError("there is no such file; check the config's path") from None
    except Exception as error:  # Each fsspec back end has its own family of errors.
        cause = " ".join(map(without_secrets, str(error).split()))
        raise ConfigError(f"cannot be read ({cause}); give a YAML file that you may read") from None
    encoding = "utf-8-sig"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in data[:2]:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    if len(data) > _MAX_BYTES or "\0" in data.decode(encoding, "replace"):
        raise ConfigError("this is data, not a config; give the YAML file that names the data")
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ConfigError(f"line {line} is not UTF-8 text; save the file as UTF-8") from None


def parse(text: str) -> Any:
    try:
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        marks = [mark.line + 1 for mark in (error.context_mark, error.problem_mark) if mark]
        lines = " to ".join(map(str, sorted(set(marks))))
        raise ConfigError(
            f"line {lines}: not YAML ({error.problem}); indent with spaces, close brackets, "
            "and put 'single quotes' around text with *, [, \\ or a colon"
        ) from None
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise ConfigError(f"line {line} has a control character; delete it") from None


def parse_override(text: str) -> tuple[str, Any]:
    key, _, value = (part.strip() for part in text.partition("="))
    if not key or not value:
        raise ConfigError(f"the override {text!r} is not key=value; write, say, step1.steps=20")
    if value[0] not in "[{'\"" and value.lower() != "null":
        return key, Bare(value)  # YAML would trip over *.nc, and cut a path at " #".
    try:
        return key, parse(value)
    except ConfigError as error:
        raise ConfigError(f"the override of {key}: {error}") from None


def as_yaml(values: Any) -> str:
    return yaml.dump(values, Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=100)
