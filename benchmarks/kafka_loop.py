"""Kafka to Kafka beside a bare transactional copy loop, and latency at light load."""

import json
import sys
import tempfile
import threading
import time
from contextlib import closing

import numpy as np
from kafka import KafkaConsumer, KafkaProducer, OffsetAndMetadata, TopicPartition

from benchmarks.common import table
from tests.broker import Topics, any_broker
from tests.running import COMMAND, background, wait_until
from tests.streams import unit_vectors

MESSAGES, ROUNDS = 120_000, 5
FLAGS = "--columns", "x0..15", "--quiet"


def bare_copy(address, source, target, group):
    """No decoding and no state, with the client settings and the commit interval that streambal uses."""
    common = {"bootstrap_servers": address, "metrics_enabled": False}
    reading = {"isolation_level": "read_committed", "auto_offset_reset": "earliest", "enable_auto_commit": False}
    consumer = KafkaConsumer(source, group_id=group, max_poll_records=5000, **reading, **common)
    producer = KafkaProducer(transactional_id=group, linger_ms=10, batch_size=1 << 18, **common)
    producer.init_transactions()
    offsets, committed_at = {}, time.monotonic()
    while True:
        for place, messages in consumer.poll(10).items():
            if not offsets:
                producer.begin_transaction()
            for message in messages:
                producer.send(target, message.value, message.key, partition=place.partition)
            offsets[place] = OffsetAndMetadata(messages[-1].offset + 1, "", -1)
        if offsets and time.monotonic() - committed_at >= 0.1:
            committed_at = time.monotonic()
            producer.flush()
            producer.send_offsets_to_transaction(offsets, consumer.group_metadata())
            producer.commit_transaction()
            offsets = {}


def rate(values, command):
    """From the first commit to the last, which leaves out start-up."""
    with tempfile.TemporaryDirectory() as folder, any_broker(folder) as address:
        topics = Topics(address)
        topics.send(values)
        with background(*command(topics)):
            first, started = wait_until(topics.consumed), time.perf_counter()
            wait_until(lambda: topics.consumed() == len(values), 300)
            return (len(values) - first) / (time.perf_counter() - started)


def latencies(values, per_second, *flags):
    """From a send to its answer's arrival at a read_committed consumer, in milliseconds."""
    with tempfile.TemporaryDirectory() as folder, any_broker(folder) as address:
        topics, sent, received = Topics(address), [], []
        topics.send(values[:1])
        options = {"bootstrap_servers": address, "isolation_level": "read_committed", "enable_auto_commit": False}
        with (
            background(*COMMAND, *topics.arguments(*FLAGS, *flags)),
            closing(KafkaConsumer(**options)) as consumer,
            closing(KafkaProducer(bootstrap_servers=address)) as producer,
        ):
            wait_until(topics.consumed)
            consumer.assign([TopicPartition(topics.output, 0)])
            consumer.poll(1000)

            def send():
                for value, pause in zip(
                    values, np.random.default_rng(0).exponential(1 / per_second, len(values)), strict=True
                ):
                    time.sleep(pause)
                    sent.append(time.perf_counter())
                    producer.send(topics.input, value)

            threading.Thread(target=send).start()
            while len(received) < len(values):
                received += [time.perf_counter() for some in consumer.poll(100).values() for _ in some]
    return np.percentile(1000 * (np.array(received) - sent), [50, 99]).tolist()


if __name__ == "__main__":
    if sys.argv[1:]:
        bare_copy(*sys.argv[1:])
    values = [
        json.dumps({f"x{j}": x for j, x in enumerate(row)}).encode()
        for row in unit_vectors(MESSAGES, 16).round(4).tolist()
    ]
    commands = (
        lambda topics: [
            sys.executable,
            "-m",
            "benchmarks.kafka_loop",
            topics.address,
            topics.input,
            topics.output,
            topics.group,
        ],
        lambda topics: [*COMMAND, *topics.arguments(*FLAGS)],
    )
    bare, ours = np.max([[rate(values, command) for command in commands] for _ in range(ROUNDS)], axis=0)
    table(
        "Messages a second, 16 JSON fields",
        ["bare copy loop", "streambal", "ratio"],
        [[bare, ours, f"{ours / bare:.0%}"]],
    )
    results = [[seconds, *latencies(values[:500], 50, "--checkpoint-seconds", seconds)] for seconds in ("0.1", "0")]
    table("Latency at 50 messages a second, ms", ["--checkpoint-seconds", "p50", "p99"], results)
