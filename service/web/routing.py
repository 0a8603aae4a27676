"""Route classes. They admit a request, by its key, size and type, before its body is read."""

import re
from collections.abc import Callable, Coroutine, Sequence
from functools import cached_property
from typing import Any, TypeVar

import orjson
from fastapi import APIRouter, Request, Response
from fastapi.routing import APIRoute
from pydantic import BaseModel, ValidationError, create_model
from pydantic.alias_generators import to_camel
from starlette.types import Message, Receive, Scope, Send

from service.runtime.errors import InvalidError, MediaTypeError, invalid_request, over_limit
from service.runtime.settings import MEGABYTE, Settings
from service.web.bodies import json_of, read_body
from service.web.bulk import PIECE, BulkBody, parsed, parsed_in_pieces
from service.web.context import Context
from service.web.gate import KEYLESS, Gate, Headers, KeyScope

Endpoint = TypeVar("Endpoint")

_ESCAPED_NUL = re.compile(rb"(?<!\\)(?:\\\\)*\\u0000")
_JSON = b"application/json"


class Route(APIRoute):
    scope: KeyScope | None = None
    takes_any_type = False

    @cached_property
    def is_routine(self) -> bool:
        return getattr(self.endpoint, "is_routine", False)

    async def handle(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["method"] not in (self.methods or ()):
            return await super().handle(scope, receive, send)
        context: Context = scope["app"].state.context
        headers = scope["header_map"]
        scope["caller"] = await context[Gate].admit(context, headers, self.scope)
        if "\0" in scope["path"] or b"%00" in scope["query_string"]:
            raise _holds_nul("The URL")
        if scope["method"] != "GET":
            setting = "max_upload_mb" if self._takes_file else "max_request_mb"
            receive = _limited(receive, headers, getattr(context.settings, setting), setting)
            is_json = headers.get(b"content-type") == _JSON
            if not (is_json or self._takes_file or self.takes_any_type):
                _treat_as_json(scope)
        return await self.answer(context, scope, receive, send)

    async def answer(self, context: Context, scope: Scope, receive: Receive, send: Send) -> None:
        await super().handle(scope, receive, send)

    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        handler = super().get_route_handler()

        async def handle_strictly(request: Request) -> Response:
            return await handler(_StrictRequest(request, self._bulk))

        return handle_strictly

    @cached_property
    def _bulk(self) -> type[BulkBody] | None:
        schema = self.endpoint.__annotations__.get("body")
        return schema if isinstance(schema, type) and issubclass(schema, BulkBody) else None

    @cached_property
    def _takes_file(self) -> bool:
        field = self.body_field
        return bool(field and getattr(field.field_info, "media_type", "") == "multipart/form-data")


class DirectRoute(Route):
    """For `async def endpoint(<path parameters>, body, context)`, which returns plain dicts.

    FastAPI documents it from its signature, but neither injects its arguments nor checks its
    answer. Those two would take several times as long as scoring a sample.
    """

    async def answer(self, context: Context, scope: Scope, receive: Receive, send: Send) -> None:
        text = await read_body(receive, scope["header_map"], context.settings.max_request_mb)
        if len(text) > PIECE and self._bulk:
            body: BaseModel = await parsed_in_pieces(self._bulk, text, context.settings.max_batch)
        else:
            body = parsed(self._schema, text)
        await _send_json(send, await self.endpoint(*scope["path_params"].values(), body, context))

    @cached_property
    def instant_endpoint(self) -> Any:
        return getattr(self.endpoint, "instantly", None)

    def admit_instantly(self, context: Context, headers: Headers) -> str:
        caller = context[Gate].admit_known(context, headers, self.scope)
        if headers.get(b"content-type") != _JSON:
            _check_type(headers, caller)
        return caller

    def answer_instantly(
        self, context: Context, path: Sequence[str], texts: list[bytes]
    ) -> list[bytes | None]:
        bodies = [parsed(self._schema, text) for text in texts]
        answers = self.instant_endpoint(*path, bodies, context)
        return [None if answer is None else _as_json(answer) for answer in answers]

    @cached_property
    def _schema(self) -> type[BaseModel]:
        schema: type[BaseModel] = self.endpoint.__annotations__["body"]
        return schema


class StoringRoute(DirectRoute):
    """For `async def endpoint(<path parameters>, body, context, caller, key)`, which stores data.

    Its arguments are validated as on any other route, with the same error messages.
    """

    async def answer(self, context: Context, scope: Scope, receive: Receive, send: Send) -> None:
        path, key = scope["path_params"], scope["header_map"].get(b"idempotency-key", b"")
        given = {"path": path, "header": {"Idempotency-Key": key.decode("latin-1")}}
        text = await read_body(receive, scope["header_map"], context.settings.max_request_mb)
        if text:
            given["body"] = await _strict_json(text, self._bulk, context.settings)
        try:
            checked: Any = self._arguments.model_validate(given, from_attributes=True)
        except ValidationError as error:
            raise invalid_request(error.errors(include_input=False)) from None
        arguments = checked.body, context, scope["caller"], checked.header.key
        await _send_json(send, await self.endpoint(*path.values(), *arguments))

    @cached_property
    def _arguments(self) -> type[BaseModel]:
        types = self.endpoint.__annotations__
        path = create_model("Path", **{name: types[name] for name in self.param_convertors})
        header = create_model("Header", key=types["key"])
        return create_model("Arguments", path=path, header=header, body=self._schema)


def router(tag: str, scope: KeyScope | None, route_class: type[Route] = Route) -> APIRouter:
    """Makes a router whose routes need a key with this scope, or are open if it is None."""
    return APIRouter(
        tags=[tag],
        route_class=type(route_class.__name__, (route_class,), {"scope": scope}),
        generate_unique_id_function=lambda route: to_camel(route.name),
    )


def routine(endpoint: Endpoint) -> Endpoint:
    """Marks an endpoint that is called so often that its successes are logged at debug level."""
    vars(endpoint)["is_routine"] = True
    return endpoint


def instantly(attempt: Callable[..., object]) -> Callable[[Endpoint], Endpoint]:
    """Gives a `DirectRoute`'s endpoint a twin that never waits, and that answers a list of bodies.

    Where the twin gives None or raises, it must have changed nothing, since it is tried again.
    """

    def mark(endpoint: Endpoint) -> Endpoint:
        vars(endpoint)["instantly"] = attempt
        return endpoint

    return mark


class _StrictRequest(Request):
    def __init__(self, request: Request, bulk: type[BulkBody] | None) -> None:
        super().__init__(request.scope, request.receive)
        self._bulk, self._settings = bulk, request.app.state.context.settings

    async def body(self) -> bytes:
        if not hasattr(self, "_body"):
            headers, most = self.scope["header_map"], self._settings.max_request_mb
            self._body = await read_body(self.receive, headers, most)
        return self._body

    async def json(self) -> Any:
        return await _strict_json(await self.body(), self._bulk, self._settings)


async def _strict_json(body: bytes, bulk: type[BulkBody] | None, settings: Settings) -> Any:
    if b"\\u0000" in body and _ESCAPED_NUL.search(body):
        raise _holds_nul("The body")
    if len(body) > PIECE and bulk:
        return await parsed_in_pieces(bulk, body, settings.max_batch)
    return json_of(body)


def _as_json(answer: object) -> bytes:
    return orjson.dumps(answer, option=orjson.OPT_UTC_Z)


async def _send_json(send: Send, answer: object) -> None:
    content = _as_json(answer)
    headers = [(b"content-type", _JSON), (b"content-length", b"%d" % len(content))]
    await send({"type": "http.response.start", "status": 200, "headers": headers})
    await send({"type": "http.response.body", "body": content})


def _holds_nul(where: str) -> InvalidError:
    return InvalidError(
        "invalid_request", f"{where} holds a NUL character, which cannot be stored."
    )


def _treat_as_json(scope: Scope) -> None:
    _check_type(scope["header_map"], scope["caller"])
    others = [pair for pair in scope["headers"] if pair[0] != b"content-type"]
    scope["headers"] = [*others, (b"content-type", _JSON)]


def _check_type(headers: Headers, caller: str) -> None:
    """Gateways often send JSON as text/plain. Any web page could too, so that needs a key."""
    given = headers.get(b"content-type", b"").split(b";")[0].strip().lower()
    has_body = headers.get(b"content-length", b"0") != b"0" or b"transfer-encoding" in headers
    if has_body and caller == KEYLESS and given != _JSON and not given.endswith(b"+json"):
        detail = "Send the header Content-Type: application/json. Only a key excuses another type."
        raise MediaTypeError("unsupported_media_type", detail)


def _limited(receive: Receive, headers: Headers, limit: int, setting: str) -> Receive:
    def check(size: int) -> None:
        if size > limit * MEGABYTE:
            raise over_limit("The request has too many megabytes", limit, setting)

    if b"transfer-encoding" not in headers:
        check(int(headers.get(b"content-length", 0)))
        return receive
    received = 0

    async def counting() -> Message:
        nonlocal received
        message = await receive()
        received += len(message.get("body", b""))
        check(received)
        return message

    return counting
