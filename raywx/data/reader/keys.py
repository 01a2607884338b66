"""Match the keys of a source's `names` and `units` to the variables that are read."""

from collections.abc import Collection, Mapping, Sequence

from raywx.data.reader.names import same_quantity
from raywx.errors import InputError


def variable_for(key: str, variables: Sequence[str]) -> str | None:
    """The one variable that `key` spells, in any letter case or by a synonym."""
    for matches in (
        [v for v in variables if v == key],
        [v for v in variables if v.lower() == key.lower()],
        [v for v in variables if same_quantity(key, v, at_any_height=False)],
        [v for v in variables if same_quantity(key, v, at_any_height=True)],
    ):
        if matches:
            return matches[0] if len(matches) == 1 else None
    return None


def resolve_names(name: str, given: Mapping[str, str], variables: Sequence[str]) -> dict[str, str]:
    """The `names` of the source `name`, keyed by `variables`. A pair may be either way round."""
    resolved: dict[str, str] = {}
    for key, value in given.items():
        variable, stored = variable_for(key, variables), value
        if value in variables and variable in (None, value) and key not in variables:
            variable, stored = value, key
        if variable is None:
            raise unknown_key(name, "names", key, variables)
        _put(resolved, variable, stored, f"{name}: `names`")
    return resolved


def resolve_units(
    name: str,
    given: Mapping[str, str],
    stored: Mapping[str, Collection[str]],
    field_names: Collection[str],
) -> dict[tuple[str, str], str]:
    """The `units` of the source `name`, keyed by variable and by its name in a file.

    Args:
        name: The source's name, for messages.
        given: The source's `units`.
        stored: For each variable that is read, the names that it has in the files.
        field_names: The names of all fields in the files.
    """
    resolved: dict[tuple[str, str], str] = {}
    pairs = [(variable, in_file) for variable, in_files in stored.items() for in_file in in_files]
    for key, units in given.items():
        matches = [pair for pair in pairs if pair[0] == key]
        matches = matches or [pair for pair in pairs if pair[1] == key]
        # The name of a field that is not read must not pass as a synonym of one that is.
        if not matches and key not in field_names:
            variable = variable_for(key, list(stored))
            matches = [pair for pair in pairs if pair[1].lower() == key.lower()]
            matches = matches or [pair for pair in pairs if pair[0] == variable]
        if not matches:
            raise unknown_key(name, "units", key, [*stored, *(in_file for _, in_file in pairs)])
        for pair in matches:
            _put(resolved, pair, units.strip(), f"{name}: `units`")
    return resolved


def _put(resolved: dict, key: str | tuple[str, str], value: str, where: str) -> None:
    if resolved.setdefault(key, value) != value:
        variable = key if isinstance(key, str) else key[0]
        raise InputError(
            f"{where} gives both {resolved[key]} and {value} for {variable}; keep one of them"
        )


def unknown_key(name: str, mapping: str, key: str, choices: Sequence[str]) -> InputError:
    """The refusal of a key that would have no effect."""
    return InputError(
        f"{name}: the key {key} of `{mapping}` names no variable that is read; remove it, or use "
        f"one of {', '.join(dict.fromkeys(choices))}"
    )
