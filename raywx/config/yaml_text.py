"""Reading YAML as people type and save it, and writing it."""

import codecs
import re
from typing import Any

import yaml

from raywx.config.limits import MAX_BYTES, MAX_DEPTH, TOO_DEEP, check_limits
from raywx.config.secrets import without_secrets
from raywx.config.typography import TYPOGRAPHIC, tidy_yaml, trimmed, without_curly_quotes
from raywx.errors import ConfigError

NUMBER = re.compile(r"[-+]?(\d+(_\d+)*(\.\d*)?|\.\d+)([eE][-+]?\d+)?$")
_PLAIN_TAGS = ("str", "int", "float", "bool", "null", "map", "seq")
_TAGS = {None, "!", *(f"tag:yaml.org,2002:{name}" for name in _PLAIN_TAGS)}
# In `[${DATA}/a.nc]`, YAML would take the braces for a mapping. While the text is parsed, two
# private-use characters stand in for them.
_BRACED = re.compile(r"\$\{(\w+)\}")
_HIDDEN_BRACED = re.compile("\\$\ue000(\\w+)\ue001")


class Bare(str):
    """An unquoted scalar. Its key's type decides what it is, so `0010` can stay a year."""


class _Loader(yaml.SafeLoader):
    """Leaves unquoted scalars untyped, and refuses repeated keys and unbounded structures."""

    depth = 0

    def resolve(self, kind: Any, value: Any, implicit: Any) -> str:
        tag = super().resolve(kind, value, implicit)
        bare = kind is yaml.ScalarNode and implicit[0] and not tag.endswith((":null", ":merge"))
        return "!bare" if bare else tag

    def compose_document(self) -> Any:
        node = super().compose_document()
        check_limits(node)  # Before merge keys are expanded, which can take exponential time.
        return node

    def compose_node(self, parent: Any, index: Any) -> Any:
        event = self.peek_event()
        line = f"line {event.start_mark.line + 1}"
        if isinstance(event, yaml.AliasEvent):
            if event.anchor in self.anchors and self.anchors[event.anchor].end_mark is None:
                raise ConfigError(
                    f"{line}: the alias *{event.anchor} is inside its own anchor; remove it"
                )
        elif event.tag not in _TAGS:
            tag = event.tag.replace("tag:yaml.org,2002:", "!!")
            raise ConfigError(f"{line}: the YAML tag {tag[:60]} is not supported; remove it")
        if isinstance(event, yaml.CollectionStartEvent) and self.depth == MAX_DEPTH:
            raise ConfigError(f"{line}: {TOO_DEEP}")
        self.depth += 1
        node = super().compose_node(parent, index)
        self.depth -= 1
        return node

    def compose_scalar_node(self, anchor: Any) -> yaml.ScalarNode:
        node = super().compose_scalar_node(anchor)
        node.value = _HIDDEN_BRACED.sub(r"${\1}", node.value)
        return node

    def compose_mapping_node(self, anchor: Any) -> yaml.MappingNode:
        node = super().compose_mapping_node(anchor)
        seen = set()
        for key, _ in node.value:
            line = f"line {key.start_mark.line + 1}"
            if not isinstance(key, yaml.ScalarNode):
                raise ConfigError(
                    f"{line}: a list or mapping stands in place of a key; remove the extra "
                    "brackets, or put 'single quotes' around text"
                )
            if key.value in seen:
                raise ConfigError(f"{line}: {key.value[:80]} is given twice; keep one of them")
            seen.add(key.value)
        return node


class _Dumper(yaml.SafeDumper):
    def represent_list(self, data: Any) -> yaml.SequenceNode:
        inline = not any(isinstance(item, dict) for item in data)
        return self.represent_sequence("tag:yaml.org,2002:seq", data, flow_style=inline)

    def represent_str(self, data: str) -> yaml.ScalarNode:
        # Escaped, these characters are visible to a reader, and safe from `tidy_yaml`.
        style = '"' if TYPOGRAPHIC.search(data) or "\x85" in data else None
        return self.represent_scalar("tag:yaml.org,2002:str", data, style=style)

    def write_double_quoted(self, text: str, split: bool = True) -> None:
        self.allow_unicode = False
        super().write_double_quoted(text, split)
        self.allow_unicode = True


_Loader.add_constructor("!bare", lambda loader, node: Bare(node.value))
_Dumper.add_representer(list, _Dumper.represent_list)
_Dumper.add_representer(str, _Dumper.represent_str)
# Makes the dumper quote text such as 1e3, which only our loader would take for a number.
_Dumper.add_implicit_resolver("!bare", NUMBER, list("+-.0123456789"))


def read_text(location: str) -> str:
    """Read a config's text from a path or URL, in UTF-8, UTF-16 or UTF-32."""
    try:
        if "://" in location:
            import fsspec  # Slow to import, and most configs are local.

        with fsspec.open(location) if "://" in location else open(location, "rb") as file:
            data = file.read(MAX_BYTES + 1)
    except FileNotFoundError:
        raise ConfigError("there is no such file; check the config's path") from None
    except Exception as error:  # Each fsspec back end has its own family of errors.
        cause = " ".join(map(without_secrets, str(error).split()))
        raise ConfigError(f"cannot be read ({cause}); give a YAML file that you may read") from None
    encoding = "utf-8-sig"
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in data[:2]:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    if "\0" in data.decode(encoding, "replace"):
        raise ConfigError("this is data, not a config; give the YAML file that names the data")
    if len(data) > MAX_BYTES:
        raise ConfigError("a config may hold at most 1 MiB; name many files with a glob")
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ConfigError(f"line {line} is not UTF-8 text; save the file as UTF-8") from None


def parse(text: str) -> Any:
    """Parse YAML into lists, mappings and scalars, of which the unquoted ones are `Bare`."""
    if len(text) > MAX_BYTES:
        raise ConfigError("YAML text may hold at most 1 MiB; name many files with a glob")
    text = _BRACED.sub("$\ue000\\1\ue001", tidy_yaml(text))
    try:
        loader = _Loader(text)
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise ConfigError(
            f"line {line} has a control character (U+{error.character:04X}); delete it"
        ) from None
    try:
        return loader.get_single_data()
    except yaml.MarkedYAMLError as error:
        raise ConfigError(_syntax_error(error, text)) from None
    except (ValueError, LookupError, OverflowError, TypeError):  # PyYAML lets these through.
        raise ConfigError(
            "not YAML (a value does not fit its !!tag, or a \\ escape is out of range); remove the "
            "tag, or use 'single quotes'"
        ) from None


def _syntax_error(error: yaml.MarkedYAMLError, text: str) -> str:
    numbers = sorted({mark.line + 1 for mark in (error.context_mark, error.problem_mark) if mark})
    if "single document" in (error.context or ""):
        return f"line {numbers[-1]}: --- starts a second YAML document; remove that line"
    lines = text.splitlines()
    # PyYAML notices a missing space on the line that lacks it, or on the next.
    for number in (*numbers, numbers[-1] - 1):
        line = lines[number - 1] if 0 < number <= len(lines) else ""
        if line.lstrip().startswith("```"):
            return f"line {number}: ``` is Markdown, not YAML; remove the lines that start with it"
        if re.match(r" *\t", line):
            return f"line {number}: not YAML (it is indented with a tab); indent with spaces"
        if match := re.match(r" *([a-z_]\w*)(:(?![\s/:]|$)| *=)", line):
            return (
                f"line {number}: not YAML; write a colon and a space after the key, "
                f"as in `{match[1][:80]}: ...`"
            )
    return (
        f"line {' to '.join(map(str, numbers))}: not YAML ({error.problem!s:.200}); indent with "
        "spaces, close brackets, and put 'single quotes' around text with *, [, {, \\ or a colon"
    )


def parse_override(text: str) -> tuple[str, Any]:
    """Split `key=value`. The value is YAML if it is null or starts with a bracket or a quote."""
    key, _, value = map(trimmed, without_curly_quotes(trimmed(text)).partition("="))
    if not key or not value:
        raise ConfigError(
            f"the override {without_secrets(text)[:80]!r} is not key=value; write it without "
            "spaces, as in step1.steps=20 or variables=tas,pr"
        )
    value = without_curly_quotes(value)
    if not value.startswith(("[", "{", "'", '"')) and value.lower() != "null":
        return key, Bare(value)  # YAML would reject *.nc, and cut a path at " #".
    try:
        return key, parse(value)
    except ConfigError as error:
        raise ConfigError(f"the override of {key[:80]}: {error}") from None


def as_yaml(values: Any) -> str:
    return yaml.dump(values, Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=100)
