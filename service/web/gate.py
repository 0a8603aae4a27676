"""What a route asks of its caller, and the shape of what decides on it."""

from collections.abc import Awaitable, Callable
from typing import Literal, NamedTuple

from service.web.context import Context

KeyScope = Literal["predict", "train", "admin"]  # each includes those before it
Headers = dict[bytes, bytes]

KEYLESS = "(no key)"  # the name of a caller who needed none


class Gate(NamedTuple):
    """Each gives the caller's name, or raises. An open route needs the scope None."""

    admit: Callable[[Context, Headers, KeyScope | None], Awaitable[str]]
    admit_known: Callable[[Context, Headers, KeyScope | None], str]  # by the keys in memory
