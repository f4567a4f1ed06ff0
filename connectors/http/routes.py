"""One experiment's routes. They are mounted at /v1, and again under each experiment's name."""

from collections.abc import Callable, Sequence
from typing import Annotated

from fastapi import APIRouter, Depends, Request, Response

from streambal.config import ArmChange
from streambal.engine.records.batch import Assignment
from streambal.engine.records.calls import Call, Calls
from streambal.engine.records.reading import COMPLETE
from streambal.errors import shown
from streambal.features.cells import Problem
from streambal.features.names import field_of, misspelling

from .bodies import body_of, documented
from .experiment import Experiment
from .replies import Refusal, reply, reply_with
from .schemas import (
    AssignReply,
    AssignRequest,
    BatchReply,
    BatchRequest,
    CompleteReply,
    CompleteRequest,
    ErrorReply,
    ForgetReply,
)


def refusal_for(problem: Problem, columns: Sequence[str], values: str, prefix: str = "") -> Refusal:
    if problem.column in columns:
        return Refusal(422, problem.reason, f"{prefix}{values}.{problem.column}")
    field = {"assigned": "arm", "event": "arms" if values == "arms" else "id", None: values}.get(
        problem.column, problem.column
    )
    return Refusal(422, problem.reason, f"{prefix}{field}")


def _call_for(experiment: Experiment, item: AssignRequest, prefix: str = "") -> Call:
    settings, unit_id = experiment.settings, item.id
    if mistake := misspelling(item.features, settings.columns):
        raise Refusal(422, mistake, prefix + "features")
    if unit_id is not None:
        experiment.id_of(unit_id, prefix + "id")
    elif settings.id:
        unit_id = field_of(item.features, settings.id)
    return Call(item.features, unit_id, item.eligible, item.arm)


async def _answer(experiment: Experiment, call: Call, values: str) -> Assignment:
    found = await experiment.answer(call)
    if isinstance(found, Problem):
        raise refusal_for(found, experiment.settings.columns, values)
    return found


async def assign(experiment: Experiment, request: Request) -> Response:
    call = _call_for(experiment, await body_of(request, AssignRequest))
    return reply_with(await _answer(experiment, call, "features"))


async def complete(experiment: Experiment, request: Request) -> Response:
    body = await body_of(request, CompleteRequest)
    for name in body.actual.keys() - set(experiment.settings.columns):
        raise Refusal(422, "this is not one of the columns", f"actual.{name}")
    found = await _answer(experiment, Call(body.actual, body.id, event=COMPLETE), "actual")
    return reply({"released": found.status == "released", "arm": found.arm or None})


def router_for(find: Callable[..., object]) -> APIRouter:
    """`find` is the dependency that gives a request its experiment."""
    router, found = APIRouter(), Depends(find)

    @router.post("/assign", **documented(AssignRequest, AssignReply))
    async def assign_one(experiment: Annotated[Experiment, found], request: Request) -> Response:
        """Give one unit its arm."""
        return await assign(experiment, request)

    @router.post("/assign/batch", **documented(BatchRequest, BatchReply))
    async def assign_batch(experiment: Annotated[Experiment, found], request: Request) -> Response:
        """Give several units their arms, in order. If a value is bad, none is assigned."""
        items, columns = (await body_of(request, BatchRequest)).items, experiment.settings.columns
        calls = [_call_for(experiment, item, f"items.{row}.") for row, item in enumerate(items)]
        with experiment.working() as responder:
            if calls and (problems := responder.problems(Calls(calls))):
                raise refusal_for(problems[min(problems)], columns, "features", f"items.{min(problems)}.")
        replies = [
            refusal_for(a, columns, "features", f"items.{row}.").body if isinstance(a, Problem) else a
            for row, a in enumerate(await experiment.batcher.submit(calls))
        ]
        return reply({"assignments": replies})

    @router.get("/assignments/{id:path}", response_model=AssignReply, responses={"4XX": {"model": ErrorReply}})
    async def look_up(experiment: Annotated[Experiment, found], id: str) -> Response:
        """The answer that an id was given."""
        if answer := experiment.lookup(id):
            return reply_with(answer)
        raise Refusal(404, "this id has not been assigned", "id")

    @router.delete("/assignments/{id:path}", response_model=ForgetReply, responses={"4XX": {"model": ErrorReply}})
    async def forget(experiment: Annotated[Experiment, found], id: str) -> Response:
        """Erase an id from the state. It is safe to repeat."""
        unit_id = experiment.id_of(id)
        with experiment.working() as responder:
            return reply({"forgotten": responder.forget(unit_id)})

    @router.post("/complete", **documented(CompleteRequest, CompleteReply))
    async def complete_one(experiment: Annotated[Experiment, found], request: Request) -> Response:
        """Release a job's demand. It is safe to repeat."""
        return await complete(experiment, request)

    @router.put("/arms", **documented(ArmChange, None))
    async def change_arms(experiment: Annotated[Experiment, found], request: Request) -> Response:
        """Replace the weights, and reply with the status."""
        change, values = await body_of(request, ArmChange), experiment.settings.values
        for name in (name for name in change.arms if values and name not in values):
            raise Refusal(422, f"{shown(name)} has no flag value; add it to the settings, and reload", "arms")
        await _answer(experiment, Call({}, event=change), "arms")
        return await status(experiment)

    @router.get("/status")
    async def status(experiment: Annotated[Experiment, found]) -> Response:
        """Counters, discrepancy, and each arm's count, totals, imbalance and load."""
        with experiment.working() as responder:
            responder.refresh()
            return reply(responder.runner.status().as_json())

    return router
