"""The routes."""

from collections.abc import Sequence
from importlib.metadata import version
from typing import Any, TypeVar

from fastapi import FastAPI, Request, Response
from fastapi.openapi.utils import get_openapi
from pydantic import BaseModel, ValidationError
from pydantic.json_schema import models_json_schema

from streambal import limits
from streambal.config import ArmChange
from streambal.engine.records.batch import Assignment
from streambal.engine.records.reading import COMPLETE
from streambal.engine.responder import Responder
from streambal.errors import InputError
from streambal.features.cells import Problem
from streambal.features.names import field_of, misspelling
from streambal.monitor.live import PAGE_HEADERS, Watcher

from .batcher import Batcher, Call, Calls
from .direct import DirectPosts
from .guard import Guard
from .replies import Refusal, reply
from .schemas import AssignReply, AssignRequest, BatchReply, BatchRequest, CompleteReply, CompleteRequest, ErrorReply

Body = TypeVar("Body", bound=BaseModel)
_BODIES: tuple[type[BaseModel], ...] = (AssignRequest, BatchRequest, CompleteRequest, ArmChange)
_SCHEMAS = "#/components/schemas/{model}"


def _documented(body: type[BaseModel], model: type[BaseModel] | None) -> dict[str, Any]:
    """Handlers read their own bodies, to cap their size and for speed, so the schema is declared here."""
    content = {"application/json": {"schema": {"$ref": _SCHEMAS.format(model=body.__name__)}}}
    errors: dict[int | str, Any] = {"4XX": {"model": ErrorReply}, 503: {"model": ErrorReply}}
    return {
        "response_model": model,
        "responses": errors,
        "openapi_extra": {"requestBody": {"required": True, "content": content}},
    }


async def _body(request: Request, model: type[Body]) -> Body:
    data, more = bytearray(), True
    while more:
        message = await request.receive()
        if message["type"] == "http.disconnect":
            raise Refusal(400, "the request was cut short")
        data += message.get("body", b"")
        more = message.get("more_body", False)
        if len(data) > limits.HTTP_BODY_BYTES:
            raise Refusal(413, f"the body is over the limit of {limits.HTTP_BODY_BYTES >> 20} MiB", "body")
    try:
        return model.model_validate_json(data)
    except ValidationError as error:
        first = error.errors()[0]
        path = [str(part) for part in first["loc"] if part not in ("constrained-str", "int", "[key]")]
        status = 400 if first["type"] == "json_invalid" else 422
        raise Refusal(status, first["msg"].removeprefix("Value error, "), ".".join(path) or "body") from None


def _refusal_for(problem: Problem, columns: Sequence[str], values: str, prefix: str = "") -> Refusal:
    if problem.column in columns:
        return Refusal(422, problem.reason, f"{prefix}{values}.{problem.column}")
    field = {"assigned": "arm", "event": "arms" if values == "arms" else "id", None: values}.get(
        problem.column, problem.column
    )
    return Refusal(422, problem.reason, f"{prefix}{field}")


def create_app(responder: Responder, watcher: Watcher, token: str | None, app: FastAPI | None = None) -> FastAPI:
    app = app or FastAPI(title="streambal", version=version("streambal"), redoc_url=None)
    batcher, columns = Batcher(responder), responder.settings.columns

    @app.exception_handler(Refusal)
    async def refused(_: Request, refusal: Refusal) -> Response:
        return refusal.response()

    def call_for(item: AssignRequest, prefix: str = "") -> Call:
        if mistake := misspelling(item.features, columns):
            raise Refusal(422, mistake, prefix + "features")
        unit_id = (
            field_of(item.features, responder.settings.id) if item.id is None and responder.settings.id else item.id
        )
        try:
            if item.id is not None and responder.runner.stream.id_of(item.id) is None:
                raise InputError("this is a placeholder, and not anyone's id")
        except InputError as error:
            raise Refusal(422, str(error), prefix + "id") from None
        return Call(item.features, unit_id, item.eligible, item.arm)

    async def answer(call: Call, values: str) -> Assignment:
        found = batcher.answer_at_once(call) or (await batcher.submit([call]))[0]
        if isinstance(found, Problem):
            raise _refusal_for(found, columns, values)
        return found

    @app.post("/v1/assign", **_documented(AssignRequest, AssignReply))
    async def assign(request: Request) -> Response:
        """Give one unit its arm."""
        return reply(await answer(call_for(await _body(request, AssignRequest)), "features"))

    @app.post("/v1/assign/batch", **_documented(BatchRequest, BatchReply))
    async def assign_batch(request: Request) -> Response:
        """Give several units their arms, in order. If a value is bad, none is assigned."""
        calls = [call_for(item, f"items.{row}.") for row, item in enumerate((await _body(request, BatchRequest)).items)]
        if calls and (problems := responder.problems(Calls(calls, columns))):
            raise _refusal_for(problems[min(problems)], columns, "features", f"items.{min(problems)}.")
        answers = enumerate(await batcher.submit(calls))
        replies = [
            _refusal_for(a, columns, "features", f"items.{row}.").body if isinstance(a, Problem) else a
            for row, a in answers
        ]
        return reply({"assignments": replies})

    @app.get("/v1/assignments/{id:path}", response_model=AssignReply, responses={"4XX": {"model": ErrorReply}})
    async def look_up(id: str) -> Response:
        """The answer that an id was given."""
        if found := responder.lookup(responder.runner.stream.id_of(id) or ""):
            return reply(found)
        raise Refusal(404, "this id has not been assigned", "id")

    @app.post("/v1/complete", **_documented(CompleteRequest, CompleteReply))
    async def complete(request: Request) -> Response:
        """Release a job's demand. It is safe to repeat."""
        body = await _body(request, CompleteRequest)
        for name in body.actual.keys() - set(columns):
            raise Refusal(422, "this is not one of the columns", f"actual.{name}")
        found = await answer(Call(body.actual, body.id, event=COMPLETE), "actual")
        return reply({"released": found.status == "released", "arm": found.arm or None})

    @app.put("/v1/arms", **_documented(ArmChange, None))
    async def change_arms(request: Request) -> Response:
        """Replace the weights, and reply with the status."""
        await answer(Call({}, event=await _body(request, ArmChange)), "arms")
        return await status()

    @app.get("/v1/status")
    async def status() -> Response:
        """Counters, discrepancy, and each arm's count, totals, imbalance and load."""
        return reply(responder.runner.status().as_json())

    @app.get("/health")
    async def health() -> Response:
        """503 while the state cannot be opened."""
        return reply({"status": "ok"}) if responder.statuses() else reply({"status": "unavailable"}, 503)

    for path in ("/", "/live.json", "/metrics"):

        @app.get(path, include_in_schema=False)
        def watch(request: Request) -> Response:
            content_type, content = watcher.respond(request.scope["path"]) or ("text/plain", b"")
            return Response(content, headers=PAGE_HEADERS | {"Content-Type": content_type})

    def openapi() -> dict[str, Any]:
        document = get_openapi(title=app.title, version=app.version, routes=app.routes)
        bodies = models_json_schema([(body, "validation") for body in _BODIES], ref_template=_SCHEMAS)[1]
        document["components"]["schemas"] |= bodies["$defs"]
        document["components"]["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
        return document | {"security": [{"token": []}, {}]}

    app.openapi = openapi  # type: ignore[method-assign]
    direct = getattr(app.state, "direct", {}) | {"/v1/assign": assign, "/v1/complete": complete}
    app.add_middleware(DirectPosts, handlers=direct)
    app.add_middleware(Guard, token=token)
    return app
