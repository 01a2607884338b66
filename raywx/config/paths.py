"""From a path as the user typed it to an absolute path or URL."""

import glob
import os
import posixpath
import re
from urllib.parse import unquote

from raywx.config.limits import MAX_PATH_LENGTH
from raywx.config.typography import plain_spaces
from raywx.errors import ConfigError
from raywx.progress import log

_VARIABLE = re.compile(r"\$(?:\$|([A-Za-z_]\w*)|\{([A-Za-z_]\w*)\}|[{(])", re.ASCII)
# Surrogates from U+DC80 to U+DCFF are allowed: they stand for the bytes of a name not in UTF-8.
_CONTROL = re.compile("[\x00-\x1f\ud800-\udc7f\udd00-\udfff]")


def resolve_path(path: str | os.PathLike[str]) -> str:
    """Expand `$VAR`, `${VAR}` and `~`, and make the path absolute from the current folder.

    Raises:
        ConfigError: If a variable is not set, or a user has no home folder.
    """
    return absolute(expand(os.fspath(path), ""), "")


def expand(path: str, base: str, *, unquoted: bool = False) -> str:
    """Replace the environment variables in a path. A local name that exists stays as it is.

    Args:
        path: A path, glob or URL, in which `$$` stands for `$`.
        base: The folder that a relative path starts from.
        unquoted: Whether to make unusual spaces plain and drop invisible characters too.

    Raises:
        ConfigError: If a variable is not set, or the text cannot be a path.
    """
    if len(path) > MAX_PATH_LENGTH:
        raise ConfigError(f"the path has more than {MAX_PATH_LENGTH} characters; shorten it")
    if control := _CONTROL.search(path):
        raise ConfigError(
            f"the path holds the control character {control[0]!a}; delete it, or put 'single "
            "quotes' around a path with backslashes"
        )
    parts: list[str] = []
    is_url, in_query = "://" in path and not path.startswith("file://"), False
    for part in path.split("/"):
        tidy = plain_spaces(part) if unquoted and not is_url else part
        if is_url:
            # A password or a query may hold a `$` of its own, and must not be printed.
            address, mark, query = ("", "", part) if in_query else part.partition("?")
            login, at, name = address.rpartition("@")
            part = _substitute(login, required=False) + at + _substitute(name)
            part += mark + _substitute(query, required=False)
            in_query = in_query or bool(mark)
        elif "$" in part or tidy != part:
            if not exists("/".join([*parts, part]), base):
                part = _substitute(tidy)
            elif any(os.environ.get(a or b) for a, b in _VARIABLE.findall(part) if a or b):
                log.warning("%s is the name of a file or folder, so it is not expanded", part)
        parts.append(part)
    expanded = "/".join(parts)
    head = expanded.partition("/")[0]
    if head.startswith("~") and os.path.expanduser(head) == head and not exists(head, base):
        raise ConfigError(
            f"{head} is no user's home folder; write ~/ for your own, or ./{head} for that name"
        )
    return expanded


def escape(path: str) -> str:
    """Spell a resolved path so that `expand` gives it back."""
    return path.replace("$", "$$")


def _substitute(text: str, *, required: bool = True) -> str:
    def value(match: re.Match[str]) -> str:
        name = match[1] or match[2]
        if match[0] == "$$":
            return "$"
        if name and os.environ.get(name):
            return os.environ[name]
        if not required:
            return match[0]
        if not name:
            raise ConfigError(
                f"{text[:60]} cannot be expanded; write $NAME or ${{NAME}}, or $$ for a dollar sign"
            )
        state = "empty" if name in os.environ else "not set"
        raise ConfigError(
            f"the environment variable {name} is {state}; export it, or write $$ for a dollar sign"
        )

    return _VARIABLE.sub(value, text)


def exists(path: str, base: str) -> bool:
    """Whether a local file or folder has this name, or matches it as a glob."""
    pattern = absolute(path, base, pattern=True)
    return "://" not in pattern and next(glob.iglob(pattern), None) is not None


def is_relative(path: str) -> bool:
    """Whether an expanded path depends on the folder that it starts from."""
    return absolute(path, "") != absolute(path, "elsewhere://")


def absolute(path: str, base: str, *, pattern: bool = False) -> str:
    """`path` seen from the folder `base`. In a `pattern`, names that exist are glob-escaped."""
    if path.startswith("file://"):
        path = path.removeprefix("file://").removeprefix("localhost")
        path = path if os.path.exists(path) else unquote(path.replace("%00", "%2500"))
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
