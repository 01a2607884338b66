"""The base class of the config's sections, and what their type annotations tell the loader."""

from collections.abc import Iterator, Mapping
from enum import Enum
from functools import cache
from types import NoneType, UnionType
from typing import Annotated, Any, ClassVar, Literal, Union, get_args, get_origin

from pydantic import BaseModel, ConfigDict, model_validator


class PathRole(Enum):
    """Marks a key as a path, which the loader expands and makes absolute."""

    PATTERN = "pattern"
    INPUT = "input"
    OUTPUT = "output"


# A file or folder to read, relative to the config file. The pattern may also be a glob.
InputPath = Annotated[str, PathRole.INPUT]
InputPattern = Annotated[str, PathRole.PATTERN]
# A place to write, relative to the current folder. In a submitted job it must not be relative.
OutputPath = Annotated[str, PathRole.OUTPUT]


class Section(BaseModel):
    """A part of the config. Unknown keys and non-finite numbers are errors."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    # Other spellings of keys, each with its field's name. Dumps and hashes use the field's name.
    aliases: ClassVar[Mapping[str, str]] = {}

    @model_validator(mode="before")
    @classmethod
    def _accept_aliases(cls, values: Any) -> Any:
        return cls.without_aliases(values) if isinstance(values, dict) else values

    @classmethod
    def without_aliases(cls, values: dict[str, Any]) -> dict[str, Any]:
        """Rename each alias to its field's name. Raises ValueError if both are given."""
        for alias, name in cls.aliases.items():
            if alias in values and name in values:
                raise ValueError(f"{alias} and {name} are the same key; keep one of them")
        return {cls.aliases.get(key, key): value for key, value in values.items()}

    @classmethod
    def annotation_of(cls, name: str) -> Any:
        """A field's type, with the path role that pydantic moves into the field's metadata."""
        field = cls.model_fields[name]
        role = next((mark for mark in field.metadata if isinstance(mark, PathRole)), None)
        return Annotated[field.annotation, role] if role else field.annotation


def as_list(value: Any) -> Any:
    """Accept one item where a list of them is expected."""
    return value if isinstance(value, list | tuple) else [value]


def options(annotation: Any) -> list[Any]:
    """The types that an annotation allows, without unions and `Annotated`."""
    if get_origin(annotation) is Annotated:
        return options(get_args(annotation)[0])
    if get_origin(annotation) in (Union, UnionType):
        return [option for part in get_args(annotation) for option in options(part)]
    return [annotation]


@cache
def leaf_types(annotation: Any) -> frozenset[Any]:
    """The types that an annotation allows at the bottom of its lists and mappings, but None."""
    return frozenset(_leaves(annotation))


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


@cache
def section_of(annotation: Any) -> type[Section] | None:
    """The section that an annotation holds, alone or in a list. A mapping is no section."""
    if get_origin(annotation) is dict:
        return None
    return next((leaf for leaf in _leaves(annotation) if issubclass(leaf, Section)), None)


def item_type(annotation: Any) -> Any:
    """The type of a mapping's values. For any other annotation, that annotation."""
    return get_args(annotation)[1] if get_origin(annotation) is dict else annotation


@cache
def path_role(annotation: Any) -> PathRole | None:
    """The role of the paths that an annotation holds, alone or in a list or mapping."""
    if isinstance(annotation, PathRole):
        return annotation
    return next(filter(None, map(path_role, get_args(annotation))), None)
