"""The application: every experiment's routes, OFREP, and the pages."""

from importlib.metadata import version
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.openapi.utils import get_openapi
from pydantic import BaseModel
from pydantic.json_schema import models_json_schema

from streambal.config import ArmChange
from streambal.monitor.live import PAGE_HEADERS, Watcher
from streambal.pages import render

from ..access import Access
from . import ofrep, routes
from .bodies import SCHEMAS
from .direct import NAMED, DirectPosts
from .experiment import Experiment
from .guard import Guard
from .registry import Registry
from .replies import Refusal, reply
from .schemas import AssignRequest, BatchRequest, CompleteRequest, EvaluationRequest

_BODIES: tuple[type[BaseModel], ...] = (AssignRequest, BatchRequest, CompleteRequest, ArmChange, EvaluationRequest)


def new_app() -> FastAPI:
    return FastAPI(title="streambal", version=version("streambal"), docs_url=None, redoc_url=None)


def create_app(registry: Registry, watcher: Watcher, access: Access, app: FastAPI | None = None) -> FastAPI:
    app = app or new_app()

    @app.exception_handler(Refusal)
    async def refused(_: Request, refusal: Refusal) -> Response:
        return refusal.response()

    async def own() -> Experiment:
        return registry.find(None)

    async def named(name: str) -> Experiment:
        return registry.find(name)

    app.include_router(routes.router_for(own), prefix="/v1")
    app.include_router(routes.router_for(named), prefix=NAMED + "{name}")
    app.include_router(ofrep.router_for(registry), prefix="/ofrep/v1/evaluate")

    @app.get("/v1/experiments")
    async def experiments() -> Response:
        """Each experiment's name, its count of records, and whether it can answer."""
        found = registry.by_name().items()
        return reply(
            {"experiments": [{"name": n, "records": e.records, "available": e.is_available} for n, e in found]}
        )

    @app.get("/health")
    async def health() -> Response:
        """503 while no state can be opened."""
        return reply({"status": "ok"}) if registry.health().is_alive else reply({"status": "unavailable"}, 503)

    @app.get("/ready")
    async def ready() -> Response:
        """503 while no experiment can answer, as when the database is away."""
        return reply({"status": "ok"}) if registry.health().is_ready else reply({"status": "unavailable"}, 503)

    for path in ("/", "/live.json", "/metrics"):

        @app.get(path, include_in_schema=False)
        def watch(request: Request, experiment: str = "") -> Response:
            content_type, content = watcher.respond(request.scope["path"], experiment) or ("text/plain", b"")
            return Response(content, headers=PAGE_HEADERS | {"Content-Type": content_type})

    @app.get("/docs", include_in_schema=False)
    def docs() -> Response:
        return Response(render("api.html", api=openapi()), headers=PAGE_HEADERS, media_type="text/html")

    def openapi() -> dict[str, Any]:
        document = get_openapi(title=app.title, version=app.version, routes=app.routes)
        bodies = models_json_schema([(body, "validation") for body in _BODIES], ref_template=SCHEMAS)[1]
        document["components"]["schemas"] |= bodies["$defs"]
        document["components"]["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
        return document | {"security": [{"token": []}, {}]}

    app.openapi = openapi  # type: ignore[method-assign]
    direct = getattr(app.state, "direct", {}) | {"assign": routes.assign, "complete": routes.complete}
    app.add_middleware(DirectPosts, registry=registry, handlers=direct)
    app.add_middleware(Guard, access=access)
    return app
