"""A Kafka-protocol broker over TCP, and a client's view of it."""

import functools
import os
import signal
import subprocess
import sys
import uuid
from contextlib import closing, contextmanager
from pathlib import Path

import confluent_kafka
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
        with closing(KafkaAdminClient(bootstrap_servers=self.address.split(","))) as admin:
            admin.create_topics({topic: {"num_partitions": partitions, "configs": configs}}, wait_for_metadata=True)

    def delete(self, topic):
        with closing(KafkaAdminClient(bootstrap_servers=self.address.split(","))) as admin:
            admin.delete_topics([topic])

    def add_partition(self):
        self.partitions += 1
        with closing(KafkaAdminClient(bootstrap_servers=self.address.split(","))) as admin:
            admin.create_partitions(dict.fromkeys((self.input, self.output), self.partitions))

    def url(self, topic):
        return f"kafka://{self.address}/{topic}"

    def settings(self, **more):
        return {"input": self.url(self.input), "output": self.url(self.output), "group": self.group, "seed": 1} | more

    def arguments(self, *more):
        return ["run", self.url(self.input), "-o", self.url(self.output), "--group", self.group, "--seed", 1, *more]

    def send_many(self, values):
        """For millions."""
        producer = confluent_kafka.Producer(
            {"bootstrap.servers": self.address, "linger.ms": 50, "enable.idempotence": True}
        )
        for index, value in enumerate(values):
            producer.produce(self.input, value, None, index % self.partitions)
            if index % 50_000 == 0:
                producer.flush()
        producer.flush()

    def send(self, values, **options):
        with closing(
            KafkaProducer(bootstrap_servers=self.address.split(","), linger_ms=10, batch_size=1 << 18)
        ) as producer:
            for index, value in enumerate(values):
                producer.send(self.input, value, partition=index % self.partitions, **options)

    @functools.cached_property
    def _probe(self):
        return KafkaConsumer(bootstrap_servers=self.address.split(","), group_id=self.group, enable_auto_commit=False)

    def end(self):
        """The output's end offset, which counts uncommitted messages too."""
        return sum(self._probe.end_offsets([TopicPartition(self.output, k) for k in range(self.partitions)]).values())

    def consumed(self):
        """The sum of the group's committed offsets."""
        return sum(self._probe.committed(TopicPartition(self.input, k)) or 0 for k in range(self.partitions))

    def read(self, topic=None):
        """Every committed message.

        Always from the start: noida-db lists long-finished aborts in each fetch, so a reader that carries on
        from after one drops that producer's later commits. Apache Kafka lists only those in range.
        """
        places = [TopicPartition(topic or self.output, k) for k in range(self.partitions)]
        options = {"isolation_level": "read_committed", "auto_offset_reset": "earliest", "max_poll_records": 50_000}
        with closing(
            KafkaConsumer(bootstrap_servers=self.address.split(","), enable_auto_commit=False, **options)
        ) as consumer:
            consumer.assign(places)
            ends, messages = consumer.end_offsets(places), []
            while any(consumer.position(place) < ends[place] for place in places):
                messages += [message for some in consumer.poll(20).values() for message in some]
        return messages
