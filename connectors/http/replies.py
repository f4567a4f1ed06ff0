"""JSON replies, and refusals."""

import functools
from typing import Any

import orjson
from starlette.responses import Response

from streambal.engine.records.batch import Assignment


def reply(content: Any, status: int = 200) -> Response:
    return Response(orjson.dumps(content), status, media_type="application/json")


@functools.lru_cache(maxsize=1 << 12)
def reply_with(answer: Assignment) -> Response:
    """An experiment has few answers, and sending a response does not change it."""
    return reply(answer)


class Refusal(Exception):
    def __init__(self, status: int, error: str, field: str | None = None) -> None:
        self.status, self.body = status, {"error": error, "field": field}

    def response(self) -> Response:
        return reply(self.body, self.status)
