"""Types for calls to Ray actors, so that mypy checks them and an editor can follow them.

Ray's own `ray.method` does the same, but needs Ray imported when a class is defined, which is
before raywx has configured it. It also cannot type a method that takes `*args`.
"""

from collections.abc import Callable
from typing import Any, Concatenate, Generic, ParamSpec, Protocol, TypeVar, cast

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")
Result = TypeVar("Result", covariant=True)


class Ref(Generic[Result]):
    """In annotations, a Ray object reference to a `Result`."""


class RemoteMethod(Protocol[Arguments, Result]):
    """An actor's method, as the holder of the actor's handle sees it."""

    def remote(self, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Ref[Result]: ...


def remote_method(
    method: Callable[Concatenate[Any, Arguments], Value],
) -> RemoteMethod[Arguments, Value]:
    """Mark a method that is called as `handle.method.remote(...)`. Only its type changes."""
    return cast(RemoteMethod[Arguments, Value], method)


def by_reference(reference: Ref[Value]) -> Value:
    """Pass a reference as an argument. Ray replaces it with its value before the method runs."""
    return cast(Value, reference)
