"""Undoing what word processors and web pages do to text that is pasted into a config."""

import re

_SPACES = "\u00a0\u1680\u2000-\u200a\u202f\u205f\u3000"
_INVISIBLE = "\u00ad\u200b-\u200f\u202a-\u202e\u2060\u2066-\u2069\ufeff"
_DASHES = "\u2010-\u2014\u2212"
_BULLETS = f"{_DASHES}\u2022"
_DOUBLE_QUOTES = "\u201c-\u201e\u00ab\u00bb"
_SINGLE_QUOTES = "\u2018-\u201a"
_WIDE_COLON = "\uff1a"
_BLANKS = f" \t{_SPACES}{_INVISIBLE}"

# Matches any character that `tidy_yaml` may change.
TYPOGRAPHIC = re.compile(
    f"[\t{_SPACES}{_INVISIBLE}{_BULLETS}{_DOUBLE_QUOTES}{_SINGLE_QUOTES}{_WIDE_COLON}]"
)
_CURLY_QUOTED = "|".join(f"[{q}][^{q}\r\n]*[{q}]" for q in (_DOUBLE_QUOTES, _SINGLE_QUOTES))
_TOKEN = re.compile(
    rf"(?<![^\r\n:,\[{{{_BLANKS}])"
    r"""(?:(?P<kept>\#[^\r\n]*|'(?:[^'\r\n]|'')*+'|"(?:[^"\\\r\n]|\\.)*+")"""
    rf"|(?P<curly>{_CURLY_QUOTED}))"
    rf"|(?P<blank>[{_BLANKS}]+)"
)
_BULLET = re.compile(rf"^([{_BLANKS}]*+)[{_BULLETS}](?=[{_BLANKS}])", re.MULTILINE)
_WIDE_KEY = re.compile(rf"^([-{_BLANKS}]*+\w++){_WIDE_COLON}", re.MULTILINE)


def plain_spaces(text: str) -> str:
    """Replace unusual spaces with ordinary ones, and drop invisible characters."""
    return re.sub(f"[{_INVISIBLE}]", "", re.sub(f"[{_SPACES}]", " ", text))


def plain(text: str) -> str:
    """A key, number, date or keyword with ordinary spaces and hyphens, and no blanks around it."""
    return text if text.isascii() else re.sub(f"[{_DASHES}]", "-", plain_spaces(text)).strip()


def trimmed(text: str) -> str:
    """Remove the spaces and invisible characters at both ends."""
    start, end = (len(re.split(rf"[^\s{_BLANKS}]", t, maxsplit=1)[0]) for t in (text, text[::-1]))
    return text[start : len(text) - end]


def without_curly_quotes(text: str) -> str:
    """Remove a pair of curly quotes around the whole text, which a shell leaves in place."""
    return text[1:-1] if re.fullmatch(_CURLY_QUOTED, text) else text


def tidy_yaml(text: str) -> str:
    """Make the punctuation and spacing of YAML plain, keeping each line's number.

    Quoted text and the inside of a value stay as they are, since a file's name may really hold
    such characters. So does a tab in the indentation, whose width cannot be known.
    """
    if not TYPOGRAPHIC.search(text):
        return text
    text = _WIDE_KEY.sub(r"\1: ", _BULLET.sub(r"\1-", text))
    return _TOKEN.sub(_tidy_token, text)


def _tidy_token(match: re.Match[str]) -> str:
    token, text = match[0], match.string
    before = text[max(match.start() - 2, 0) : match.start()].rjust(2, "\n")
    after = text[match.end() : match.end() + 1] or "\n"
    if match["curly"]:
        is_whole_value = plain_spaces(after) in " \t\r\n:,]}"
        return "'" + token[1:-1].replace("'", "''") + "'" if is_whole_value else token
    if match["kept"]:
        return token
    if before[1] in "\r\n" and after not in "\r\n#":
        return plain_spaces(token)
    follows_dash = before[1] == "-" and plain_spaces(before[0]) in " \r\n"
    if follows_dash or before[1] in "\r\n:,[]{}'\"" or after in "\r\n:,[]{}#":
        return plain_spaces(token).replace("\t", " ")
    return token
