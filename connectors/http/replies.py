"""JSON replies, and refusals."""

from typing import Any

import orjson
from starlette.responses import Response


def reply(content: Any, status: int = 200) -> Response:
    return Response(orjson.dumps(content), status, media_type="application/json")


class Refusal(Exception):
    def __init__(self, status: int, error: str, field: str | None = None) -> None:
        self.status, self.body = status, {"error": error, "field": field}

    def response(self) -> Response:
        return reply(self.body, self.status)
