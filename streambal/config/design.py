"""The design: everything that decides the arms."""

from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from streambal import limits
from streambal.config.types import Amounts, Arms, Columns, Conditions, Name, Names, Seconds, Strict
from streambal.errors import shown, suggestion
from streambal.online.policies import LEAST_PREDICTABILITY, POLICIES, PREDICTABILITY, known_policy, policy_named

if TYPE_CHECKING:
    from streambal.online.walk import Rule

DECLARING = ("numeric", "boolean", "categorical", "dates", "durations", "sizes", "multi_select")
SETTLED_BY_FIRST_RUN = ("reading_rules", "sampled_kinds", "sampled_date_order")


class ArmChange(Strict):
    """A complete new set of arms. A weight of 0 drains an arm; a worker that is left out is removed."""

    arms: Arms
    capacity: dict[Name, Amounts] = Field(default={}, description="Each worker's capacity for each resource.")


class Phase(Strict):
    start: int = Field(gt=0, description="How many units come before this phase.")
    arms: Arms


class Design(Strict):
    """Everything that decides the arms. It is stored with the state."""

    columns: Columns = Field(
        default=[], max_length=limits.COLUMNS, description="Columns to balance, as a,b,c or x0..15."
    )
    arms: Arms = Field(
        default={"0": 1.0, "1": 1.0}, description="A count, or weights as control=9,treatment=1. [default: 2]"
    )
    preset: Literal["experiment", "load", "raw"] = Field(
        default="experiment", description="How columns become vectors."
    )
    policy: Annotated[str, AfterValidator(known_policy)] | None = Field(
        default=None, description=f"The assignment rule: {', '.join(POLICIES)}. [default: walk; greedy for load]"
    )
    predictability: float | None = Field(
        default=None,
        ge=LEAST_PREDICTABILITY,
        le=1,
        description=f"The share of arms that could be guessed; selects barrier. [default: {PREDICTABILITY}]",
    )
    strata: Names = Field(default=[], description="Columns within whose combinations the counts are kept level.")
    name: Name | None = Field(default=None, description="Salts the seed, so that experiments do not share their arms.")
    seed: int | None = Field(default=None, ge=0, repr=False, description="Fixes the assignments; keep it secret.")
    randomness: float | None = Field(
        default=None,
        ge=1e-3,
        le=1e6,
        description="Larger makes the walk less predictable, and looser. [default: 0.9 for experiment, otherwise 1]",
    )
    id: str | None = Field(default=None, description="Column of ids; an id seen before keeps its first arm.")
    numeric: Names = Field(default=[], description="Columns to read as numbers.")
    boolean: Names = Field(default=[], description="Columns to read as true or false.")
    categorical: Names = Field(default=[], description="Columns to read as categories.")
    dates: Names = Field(default=[], description="Columns to read as dates, including epochs and 20240131.")
    durations: Names = Field(default=[], description="Columns to read as durations, in which m is minutes.")
    sizes: Names = Field(default=[], description="Columns to read as sizes, in which K, M and G are powers of 1,024.")
    multi_select: Names = Field(default=[], description="Columns whose answers may hold several choices.")
    choice_separator: str | None = Field(
        default=None, min_length=1, description="What separates those choices, or 'space'. [default: , ; or |]"
    )
    date_order: Literal["dmy", "mdy"] | None = Field(default=None, description="Whether 03/04/2021 has the day first.")
    weights: Amounts = Field(default={}, description="How much each column counts, as age=2,site=0.5.")
    max_levels: int = Field(default=64, ge=1, le=4096, description="Levels kept for a column; later ones are hashed.")
    missing: Names = Field(default=[], description="More words or codes that mean a missing value.")
    not_missing: Names = Field(default=[], description="Words to keep as levels or ids, such as None or NA.")
    where: Conditions = Field(default={}, description="Only these records get arms, as op=c,r or status!=test.")
    decimal: Literal[".", ","] | None = Field(
        default=None, description="The decimal mark, where numbers are ambiguous."
    )
    phases: list[Phase] = Field(default=[], description="Scheduled changes of weights.")
    assigned: str | None = Field(default=None, description="Column with the arm of a unit that was assigned elsewhere.")
    catch_up: bool = Field(
        default=False, description="Steer new units against the imbalance of those assigned elsewhere."
    )
    event: str | None = Field(
        default=None, description="Column that says 'complete' or 'arms a=1,b=2' on control records."
    )
    eligible: str | None = Field(default=None, description="Column listing the workers that may take a job.")
    time: str | None = Field(default=None, description="Column with each record's time, for --expire-after.")
    time_unit: Literal["s", "ms", "us", "ns"] | None = Field(
        default=None, description="The unit of times that are numbers. [default: by their size]"
    )
    max_time_jump: Seconds = Field(
        default=366 * 86_400.0, description="A lone time this far ahead of the others is a bad record."
    )
    capacity: Amounts = Field(default={}, description="Every worker's capacity, as cpu=64,memory=256.")
    worker_capacity: dict[Name, Amounts] = Field(default={}, description="Capacities of particular workers.")
    hard_capacity: bool = Field(default=False, description="Pack jobs, and never place one where it does not fit.")
    reuse_ids: bool = Field(default=False, description="A finished job's id starts a new job, as a retry's does.")
    expire_after: Seconds | None = Field(
        default=None, description="Seconds, or 15m or 2h, after which an unfinished job is released."
    )
    block: Literal["hold", "shadow"] | None = Field(
        default=None, description="Color blocks before, or beside, the output."
    )
    block_method: Literal["refine", "prefix", "sample"] = Field(default="refine", description="How a block is colored.")
    block_size: int = Field(default=1024, ge=1, le=limits.BLOCK_SIZE, description="Records in a full block.")
    block_effort: int = Field(default=1, ge=0, le=3, description="How hard refine searches, from 0 to 3.")

    # Not for users to set: the version of the reading rules, and what a look ahead in the first file settled.
    reading_rules: Literal[1, 2] = 2
    sampled_kinds: dict[str, str] = Field(default={})
    sampled_date_order: Literal["dmy", "mdy"] | None = None

    @property
    def policy_name(self) -> str:
        return self.policy or ("barrier" if self.predictability else "greedy" if self.preset == "load" else "walk")

    def rule(self, *, measured: bool = True) -> "Rule":
        from streambal.online.walk import Rule

        policy = policy_named(self.policy_name)
        values = {"randomness": self.walk_randomness, "predictability": self.predictability or PREDICTABILITY}
        return Rule(policy, values.get(policy.parameter or "", 1.0), bool(self.strata), measured)

    @property
    def read_columns(self) -> list[str]:
        """Every column that the design reads."""
        roles = self.id, self.event, self.assigned, self.eligible, self.time
        picked = (name.removesuffix("!") for name in self.where)
        return list(dict.fromkeys([*self.columns, *self.strata, *filter(None, roles), *picked]))

    @property
    def walk_randomness(self) -> float:
        """Running z-scores balance about a tenth worse than final ones would, so experiments steer a little harder."""
        return self.randomness or (0.9 if self.preset == "experiment" else 1.0)

    @property
    def method(self) -> str:
        """What decides the arms, in words."""
        return f"{self.block_method} on held blocks" if self.block == "hold" else self.policy_name

    @property
    def tracks_load(self) -> bool:
        """Whether arms are workers, with loads that completions release."""
        return self.preset == "load" and self.policy_name == "greedy" and self.block != "hold"

    @property
    def is_randomised(self) -> bool:
        """Whether each unit's probability of each arm is exactly that arm's share."""
        return self.block_method == "sample" if self.block == "hold" else policy_named(self.policy_name).is_randomised

    def design_fields(self) -> dict[str, Any]:
        """As JSON values, without the seed."""
        resolved: dict[str, Any] = {"policy": self.policy_name, "randomness": self.walk_randomness}
        if self.policy_name == "barrier":
            resolved["predictability"] = self.predictability or PREDICTABILITY
        return self.model_dump(mode="json", include=set(Design.model_fields) - {"seed"}) | resolved

    @model_validator(mode="before")
    @classmethod
    def _strata_alone(cls, values: Any) -> Any:
        if isinstance(values, dict) and values.get("strata") and not values.get("columns"):
            return values | {"columns": values["strata"], "categorical": values["strata"]}
        return values

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if len(set(self.columns)) < len(self.columns):
            raise ValueError("columns: a column is named twice")
        declared = [name for field in DECLARING for name in getattr(self, field)]
        if len(set(declared)) < len(declared):
            raise ValueError(f"a column is in more than one of {', '.join(DECLARING)}")
        uses = {field: list(getattr(self, field)) for field in (*DECLARING, "weights", "capacity")}
        uses["worker_capacity"] = [name for stated in self.worker_capacity.values() for name in stated]
        for field, names in uses.items():
            for name in names if self.columns else ():
                if name not in self.columns:
                    raise ValueError(f"{field}: {shown(name)} is not in columns{suggestion(name, self.columns)}")
        for field in ("eligible", "expire_after", "worker_capacity", "hard_capacity", "reuse_ids"):
            if getattr(self, field) and not self.tracks_load:
                raise ValueError(f"{field} needs the load preset with the greedy policy, and no held blocks")
        if self.hard_capacity and not (self.capacity or self.worker_capacity):
            raise ValueError("hard_capacity needs the workers' capacities, as in --capacity cpu=64,gpu=8")
        if self.capacity and self.preset != "load":
            raise ValueError("capacity needs the load preset")
        if self.catch_up and (self.block == "hold" or self.tracks_load):
            raise ValueError("catch_up is for online experiments; workers and refined blocks always catch up")
        if self.predictability and policy_named(self.policy_name).parameter != "predictability":
            raise ValueError(f"predictability sets the barrier policy, not {self.policy_name}")
        if self.strata and (self.block == "hold" or not policy_named(self.policy_name).steering):
            raise ValueError("strata need the walk or barrier policy, and no held blocks")
        starts = [phase.start for phase in self.phases]
        if starts != sorted(set(starts)):
            raise ValueError("phases: each must start after the one before")
        return self
