"""OpenFeature's remote evaluation protocol: an experiment is a flag, and its arms are the variants."""

import hashlib
from typing import Any

from fastapi import APIRouter, Request, Response

from streambal.engine.records.batch import Assignment
from streambal.engine.records.calls import Call
from streambal.errors import shown
from streambal.features.cells import Problem

from .bodies import body_of, documented
from .experiment import Experiment
from .registry import Registry
from .replies import Refusal, reply
from .schemas import EvaluationRequest


class _Failure(Exception):
    def __init__(self, status: int, code: str, details: str) -> None:
        self.status, self.body = status, {"errorCode": code, "errorDetails": details}


def _failure_for(refusal: Refusal) -> _Failure:
    codes = {400: (400, "PARSE_ERROR"), 404: (404, "FLAG_NOT_FOUND"), 422: (400, "INVALID_CONTEXT")}
    status, code = codes.get(refusal.status, (refusal.status if refusal.status >= 500 else 400, "GENERAL"))
    field, error = refusal.body["field"], refusal.body["error"]
    return _Failure(status, code, f"{field}: {error}" if field else str(error))


async def _context(request: Request) -> tuple[str, dict[str, Any]]:
    context = (await body_of(request, EvaluationRequest)).context or {}
    key = context.get("targetingKey")
    if key is None or key == "":
        raise _Failure(400, "TARGETING_KEY_MISSING", "the context needs a targetingKey, which is the unit's id")
    if type(key) not in (str, int):
        raise _Failure(400, "INVALID_CONTEXT", "targetingKey: it must be text")
    return str(key), context


def _evaluation(key: str, experiment: Experiment, answer: Assignment) -> dict[str, Any]:
    if not answer.arm:  # `where` left it out. With no value, the caller's own default stands.
        return {"key": key, "reason": "DISABLED"}
    values = experiment.settings.values
    if values and answer.arm not in values:
        raise _Failure(400, "GENERAL", f"arm {shown(answer.arm)} has no value in the settings")
    value = values.get(answer.arm, answer.arm)
    if type(value) is int and float in map(type, values.values()):
        value = float(value)  # typed clients tell 1 from 1.0
    metadata = {name: getattr(answer, name) for name in ("probability", "phase") if getattr(answer, name) is not None}
    return {"key": key, "value": value, "variant": answer.arm, "reason": "SPLIT", "metadata": metadata}


def router_for(registry: Registry) -> APIRouter:
    router = APIRouter()
    described: dict[str, Any] = documented(EvaluationRequest, None) | {"responses": {}}

    @router.post("/flags/{key:path}", **described)
    async def evaluate(key: str, request: Request) -> Response:
        """OFREP: the flag's value for the context's targetingKey, which is assigned if it is new."""
        try:
            experiment = registry.find(key)
            unit_id, context = await _context(request)
            experiment.id_of(unit_id, "targetingKey")
            answer = await experiment.answer(Call(context, unit_id))
            if isinstance(answer, Problem):
                raise Refusal(422, answer.reason, answer.column)
            return reply(_evaluation(key, experiment, answer))
        except (Refusal, _Failure) as error:
            failure = _failure_for(error) if isinstance(error, Refusal) else error
            return reply({"key": key} | failure.body, failure.status)

    @router.post("/flags", **described)
    async def evaluate_all(request: Request) -> Response:
        """OFREP: the flags that the targetingKey has met already. It assigns nobody."""
        try:
            unit_id, _ = await _context(request)
        except (Refusal, _Failure) as error:
            failure = _failure_for(error) if isinstance(error, Refusal) else error
            return reply(failure.body, failure.status)
        flags = []
        for key, experiment in registry.by_name().items():
            try:
                if answer := experiment.lookup(unit_id):
                    flags.append(_evaluation(key, experiment, answer))
            except (Refusal, _Failure) as error:
                flags.append({"key": key} | (_failure_for(error) if isinstance(error, Refusal) else error).body)
        response = reply({"flags": flags})
        tag = f'"{hashlib.sha256(response.body).hexdigest()[:32]}"'
        if tag in request.headers.get("if-none-match", ""):
            response = Response(status_code=304)
        response.headers["ETag"] = tag
        return response

    return router
