"""What the connector asks of a Kafka client. Each raises these errors and none of its own."""

from collections.abc import Callable, Mapping, Sequence
from typing import Literal, NamedTuple, Protocol

from streambal.errors import StreambalError

Headers = Sequence[tuple[str, bytes | None]] | None
# A member that is killed holds its partitions this long.
SESSION_MS, HEARTBEAT_MS = 8000, 1000
# A fetch that a dead machine leaves unanswered is given up after this long.
FETCH_TIMEOUT_MS = 6000
LARGEST_REQUEST = 32 << 20


class BrokerError(StreambalError):
    """Kafka could not be reached, or refused something that trying again would not fix."""


class TryAgain(BrokerError):
    """Going back to the last commit may get past it."""


class Fenced(TryAgain):
    """Another instance has opened the partition, or the transaction took too long."""


class TooLarge(TryAgain):
    """A topic refused a message for its size."""


class Messages(NamedTuple):
    """Some of one partition's messages, by column. A timestamp is in milliseconds, or negative if there is none."""

    topic: str
    partition: int
    offsets: Sequence[int]
    timestamps: Sequence[int]
    keys: Sequence[bytes | None]
    values: Sequence[bytes | None]
    headers: Sequence[Headers]


class Commit(NamedTuple):
    """A group's offset in one partition, and the note that was committed with it."""

    offset: int
    note: str


class Reader(Protocol):
    """A consumer that is given its partitions, and takes no part in the group."""

    out_of_range: set[int]  # partitions whose next offset the broker no longer has

    def assign(self, topic: str, offsets: Mapping[int, int]) -> None: ...

    def poll(self, timeout: float) -> list[Messages]: ...

    def position(self, partition: int) -> int:
        """It passes transaction markers too, which take up offsets."""

    def end(self, partition: int) -> int | None:
        """As last heard."""

    def extent(self, topic: str, partition: int, timeout: float) -> tuple[int, int]: ...

    def committed(self, topic: str, partition: int, timeout: float) -> Commit | None: ...

    def close(self) -> None: ...


class Member(Protocol):
    """A consumer that only holds a place in the group."""

    def poll(self, timeout: float) -> None: ...

    def close(self) -> None: ...


# A member reports each step of a rebalance, with its partitions. "revoked" ones may come straight back, "moved" ones
# have gone to another member, and "lost" ones went with the member's place in the group.
Step = Literal["assigned", "revoked", "moved", "lost"]
OnRebalance = Callable[[Step, set[int]], None]


class Producer(Protocol):
    """Calls that wait may do so for longer than their time-out."""

    def fence_others(self, timeout: float) -> None:
        """Settle the transactions of this id's earlier producers."""

    def begin(self) -> None: ...

    def send(self, topic: str, partition: int | None, messages: "Outgoing") -> None:
        """A partition of None leaves it to the key."""

    def flush(self, timeout: float) -> None:
        """Raises if any send failed."""

    def commit(self, topic: str, partition: int, commit: Commit | None, timeout: float) -> None:
        """The group's generation is not sent: the transactional id fences, and a rebalance should abort nothing."""

    def abort(self, timeout: float) -> None: ...

    def close(self) -> None: ...


class Outgoing(NamedTuple):
    values: Sequence[bytes | None]
    keys: Sequence[bytes | None]
    headers: Sequence[Headers]
    timestamps: Sequence[int | None]  # None is now


class Client(Protocol):
    def topics(self) -> dict[str, int]:
        """Each one's number of partitions."""

    def create_topic(self, name: str, partitions: int, configs: dict[str, str]) -> None: ...

    def topic_configs(self, name: str) -> dict[str, str]:
        """Empty if the broker will not say."""

    def reader(self, timeout: float, *, committed_only: bool = True) -> Reader: ...

    def member(self, topic: str, on_rebalance: OnRebalance) -> Member: ...

    def producer(self, transactional_id: str | None, batch_bytes: int, timeout: float) -> Producer: ...

    def close(self) -> None: ...


def transaction_ms(checkpoint_seconds: float | None) -> int:
    return int(1000 * min(900, 60 + (checkpoint_seconds or 0)))
