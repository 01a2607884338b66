"""Keeping keys, tokens and passwords out of what raywx stores and prints."""

import re
from typing import Any

_SECRET = re.compile(
    r"key(_?id)?$|secret|token|passw|passphrase|credential|^auth|cookie|^headers$|signature|^sig$"
    r"|connection_string",
    re.IGNORECASE,
)


def bare_urls(text: str) -> str:
    """Remove the user, password and query of each URL in text, such as a library's message."""
    text = re.sub(r"(?<=://)[^/\s]*@", "", text)
    return re.sub(r"(https?://[^\s?]*)\?[^\s'\"]*", r"\1", text)


def without_secrets(value: Any, in_options: bool = False) -> Any:
    """Remove the secrets from config values, and keep the rest, so a public source still opens."""
    if isinstance(value, dict):
        return {
            key: without_secrets(item, in_options or key.endswith("storage_options"))
            for key, item in value.items()
            # gcsfs spells anonymous access as a token.
            if not (in_options and _SECRET.search(key)) or item in ("anon", True, False, None)
        }
    if isinstance(value, list):
        return [without_secrets(item, in_options) for item in value]
    if not isinstance(value, str) or "://" not in value:
        return value
    url = re.sub(r"(?<=://)[^/:@]*:[^/]*@|(?:(?<=http://)|(?<=https://))[^/]*@", "", value)
    address, _, query = url.partition("?")
    pairs = query.split("&")
    kept = [pair for pair in pairs if "=" not in pair or not _SECRET.search(pair.split("=")[0])]
    return url if kept == pairs else f"{address}?{'&'.join(kept)}".rstrip("?")
