"""The whole Kafka path on one machine: a broker, a producer, streambal, and a consumer of its output."""

import signal
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

from kafka import KafkaAdminClient, KafkaConsumer
from produce import produce

USERS = 5000
STREAMBAL = [sys.executable, "-m", "streambal"]


def start(stack: ExitStack, *command: str, **options: int) -> subprocess.Popen[bytes]:
    process = stack.enter_context(subprocess.Popen(command, **options))
    stack.callback(process.send_signal, signal.SIGINT)
    return process


def start_broker(stack: ExitStack) -> str:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    folder = stack.enter_context(tempfile.TemporaryDirectory())
    options = ["--only", "kafka", "--host", "127.0.0.1", "--kafka-port", str(port), "--data-dir", folder]
    start(
        stack,
        str(Path(sys.executable).with_name("noida-db")),
        "start",
        *options,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    )
    for _ in range(300):
        with socket.socket() as probe:
            if probe.connect_ex(("127.0.0.1", port)) == 0:
                return f"127.0.0.1:{port}"
        time.sleep(0.1)
    sys.exit("the broker did not start")


with ExitStack() as stack:
    address = start_broker(stack)
    with KafkaAdminClient(bootstrap_servers=address) as admin:
        admin.create_topics({topic: {"num_partitions": 2} for topic in ("users", "assigned")}, wait_for_metadata=True)
    produce(address, "users", USERS)

    run = [f"kafka://{address}/users", "--output", f"kafka://{address}/assigned", "--group", "demo"]
    engine = start(
        stack,
        *STREAMBAL,
        "run",
        *run,
        "--columns",
        "age,country,plan,spend",
        "--arms",
        "control,treatment",
        "--id",
        "user",
    )
    options = {"isolation_level": "read_committed", "auto_offset_reset": "earliest", "consumer_timeout_ms": 120_000}
    with KafkaConsumer("assigned", bootstrap_servers=address, enable_auto_commit=False, **options) as consumer:
        for count, message in zip(range(USERS), consumer, strict=False):
            if count < 3:
                print(message.value.decode(), flush=True)
    engine.terminate()
    engine.wait()
    subprocess.run([*STREAMBAL, "verify", *run], check=True)
