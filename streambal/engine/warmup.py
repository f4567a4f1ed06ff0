"""Loading the kernels before the first request, which would otherwise wait for them."""

from contextlib import closing

from streambal.config import Settings
from streambal.engine.desk import Desk, Requests


def warm_up(settings: Settings) -> None:
    """Run a scratch design of the same kind through a job's life."""
    for arms in (2, 3):
        scratch = Settings().changed(columns=["x"], arms=arms, preset=settings.preset, policy=settings.rule)
        with closing(Desk(scratch)) as desk:
            desk.submit(Requests([{"x": 1}, {"x": 2}], {"id": ["job", "job"], "event": [None, "complete"]}))
