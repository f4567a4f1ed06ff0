"""A real PostgreSQL on loopback."""

import glob
import itertools
import os
import shutil
import signal
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import psycopg

from tests.running import free_port, wait_until

PATH = os.pathsep.join([os.environ.get("PATH", ""), *glob.glob("/usr/lib/postgresql/*/bin")])
PASSWORD = "hunter2-of-the-tests"


class Server:
    def __init__(self, programs, folder):
        self._programs, self._data, self._port = programs, folder / "data", free_port()
        self._user = {"user": "nobody"} if os.geteuid() == 0 else {}  # it refuses to run as root
        self._numbers = itertools.count()
        (folder / "password").write_text(PASSWORD)
        if self._user:
            shutil.chown(folder, "nobody")
        options = ["-U", "tester", "--pwfile", folder / "password", "-A", "scram-sha-256", "-E", "UTF8", "--no-sync"]
        command = [programs / "initdb", "--no-locale", "-D", self._data, *options]
        subprocess.run(command, check=True, capture_output=True, cwd=folder, **self._user)

    def start(self):
        command = [self._programs / "postgres", "-D", self._data, "-h", "127.0.0.1", "-p", str(self._port), "-k", ""]
        self._process = subprocess.Popen(command, stderr=subprocess.DEVNULL, cwd=self._data, **self._user)
        wait_until(self._answers)

    def crash(self):
        """An immediate stop, after which it recovers from its log."""
        self._process.send_signal(signal.SIGQUIT)
        self._process.wait()

    def _answers(self):
        try:
            psycopg.connect(self._url("postgres")).close()
        except psycopg.OperationalError:
            return False
        return True

    def _url(self, name):
        return f"postgresql://tester:{PASSWORD}@127.0.0.1:{self._port}/{name}"

    def database(self):
        """The URL of a new one."""
        name = f"test{next(self._numbers)}"
        with psycopg.connect(self._url("postgres"), autocommit=True) as connection:
            connection.execute(f"CREATE DATABASE {name}")
        return self._url(name)


@contextmanager
def server(programs):
    with tempfile.TemporaryDirectory() as folder:
        running = Server(programs, Path(folder))
        running.start()
        try:
            yield running
        finally:
            running.crash()
