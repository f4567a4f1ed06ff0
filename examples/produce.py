"""Send synthetic sign-ups to a Kafka topic: python produce.py HOST:PORT TOPIC [COUNT]

Without a count it goes on for ever, at about 200 a second.
"""

import csv
import itertools
import json
import random
import sys
import time
import uuid
from pathlib import Path

from kafka import KafkaProducer


def produce(address: str, topic: str, count: int | None = None) -> None:
    with Path(__file__).with_name("users.csv").open(newline="") as file:
        templates = list(csv.DictReader(file))
    with KafkaProducer(bootstrap_servers=address, linger_ms=10) as producer:
        for _ in itertools.count() if count is None else range(count):
            user = uuid.uuid4().hex
            # Keyed by id, so that a returning user reaches the partition that knows their arm.
            producer.send(topic, json.dumps(random.choice(templates) | {"user": user}).encode(), key=user.encode())
            if count is None:
                time.sleep(0.005)


if __name__ == "__main__":
    produce(sys.argv[1], sys.argv[2], int(sys.argv[3]) if sys.argv[3:] else None)
