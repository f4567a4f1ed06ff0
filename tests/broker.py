"""A Kafka-protocol broker over TCP, and a client's view of it."""

import functools
import os
import signal
import subprocess
import sys
import uuid
from contextlib import closing, contextmanager
from pathlib import Path

from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer, TopicPartition

from tests.running import free_port, is_listening, wait_until


class LocalBroker:
    def __init__(self, folder):
        self._folder, self.port = folder, free_port()
        self.address = f"127.0.0.1:{self.port}"
        self.start()

    def start(self):
        options = [
            "--only",
            "kafka",
            "--host",
            "127.0.0.1",
            "--kafka-port",
            str(self.port),
            "--data-dir",
            str(self._folder),
        ]
        command = [Path(sys.executable).with_name("noida-db"), "start", *options]
        self._process = subprocess.Popen(
            command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, start_new_session=True
        )
        wait_until(lambda: is_listening(self.port))

    def signal(self, number):
        os.killpg(self._process.pid, number)

    def close(self):
        self.signal(signal.SIGCONT)
        self.signal(signal.SIGINT)
        self._process.wait(30)
        wait_until(lambda: not is_listening(self.port))


@contextmanager
def any_broker(folder):
    """The address of the broker in STREAMBAL_TEST_KAFKA, or else of a new local one."""
    if address := os.environ.get("STREAMBAL_TEST_KAFKA"):
        yield address
    else:
        with closing(LocalBroker(folder)) as broker:
            yield broker.address


class Topics:
    """An input topic, an output topic and a group, with names of their own."""

    def __init__(self, address, partitions=1):
        self.address, self.partitions, self.group = address, partitions, f"t{uuid.uuid4().hex[:10]}"
        self.input, self.output = f"{self.group}-in", f"{self.group}-out"
        self.create(self.input, partitions)
        self.create(self.output, partitions)

    def create(self, topic, partitions, **configs):
        with closing(KafkaAdminClient(bootstrap_servers=self.address)) as admin:
            admin.create_topics({topic: {"num_partitions": partitions, "configs": configs}}, wait_for_metadata=True)

    def url(self, topic):
        return f"kafka://{self.address}/{topic}"

    def settings(self, **more):
        return {"input": self.url(self.input), "output": self.url(self.output), "group": self.group, "seed": 1} | more

    def arguments(self, *more):
        return ["run", self.url(self.input), "-o", self.url(self.output), "--group", self.group, "--seed", 1, *more]

    def send(self, values, **options):
        with closing(KafkaProducer(bootstrap_servers=self.address, linger_ms=10, batch_size=1 << 18)) as producer:
            for index, value in enumerate(values):
                producer.send(self.input, value, partition=index % self.partitions, **options)

    @contextmanager
    def reading(self, topic=None, partitions=None):
        """Yields a function that returns every committed message so far."""
        options = {
            "isolation_level": "read_committed",
            "auto_offset_reset": "earliest",
            "max_poll_records": 5000,
            "fetch_max_wait_ms": 20,
        }
        with closing(KafkaConsumer(bootstrap_servers=self.address, **options)) as consumer:
            consumer.assign(
                [TopicPartition(topic or self.output, number) for number in range(partitions or self.partitions)]
            )
            messages = []

            def so_far(wait_ms=50):
                while fetched := consumer.poll(wait_ms):
                    messages.extend(message for some in fetched.values() for message in some)
                return messages

            yield so_far

    @functools.cached_property
    def _probe(self):
        return KafkaConsumer(bootstrap_servers=self.address)

    def end(self):
        """The output's end offset, which counts uncommitted messages too."""
        return sum(
            self._probe.end_offsets([TopicPartition(self.output, number) for number in range(self.partitions)]).values()
        )

    def read(self, topic=None, partitions=None):
        with self.reading(topic, partitions) as so_far:
            return so_far(500)
