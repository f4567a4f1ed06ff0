"""Request and reply bodies."""

from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field, StrictInt, StrictStr

from streambal import limits

Id = Annotated[StrictStr, Field(max_length=limits.ID_CHARACTERS, pattern=r"\S")] | StrictInt


class _Body(BaseModel):
    model_config = ConfigDict(extra="forbid")


class AssignRequest(_Body):
    id: Id | None = Field(default=None, description="Compared as text. An id seen before gets its first answer.")
    features: dict[str, Any] = Field(description="Values by column. One that is absent or null is missing.")
    eligible: list[str] | None = Field(default=None, description="The workers that may take this job.")
    arm: str | None = Field(default=None, description="The arm of a unit that was already assigned elsewhere.")


class BatchRequest(_Body):
    items: list[AssignRequest] = Field(max_length=limits.HTTP_BATCH)


class CompleteRequest(_Body):
    id: Id
    actual: dict[str, float] = Field(default={}, description="What the job really used, by column.")


class AssignReply(BaseModel):
    arm: str
    probability: float | None = Field(description="The unit's chance of this arm, in a randomised design.")
    phase: int | None = Field(description="How many times the weights had changed.")
    status: str = Field(description="new or repeat; or no_room, with an empty arm, for a job that fits nowhere")


class ErrorReply(BaseModel):
    error: str
    field: str | None


class BatchReply(BaseModel):
    assignments: list[AssignReply | ErrorReply] = Field(
        description="In order. A job that no worker can take has an error."
    )


class CompleteReply(BaseModel):
    released: bool = Field(description="False if the job was unknown, finished or expired, or its worker has left.")
    arm: str | None


class ForgetReply(BaseModel):
    forgotten: bool = Field(description="False if the id was not known.")


class EvaluationRequest(BaseModel):
    context: dict[str, Any] | None = Field(default=None, description="targetingKey is the id; the rest are features.")
