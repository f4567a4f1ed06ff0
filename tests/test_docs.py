"""The manual's commands and code run as written. .ci/run also runs this file against an installed wheel."""

import os
import re
import shutil
import signal
import subprocess
import sys
import tomllib
from contextlib import suppress
from pathlib import Path

import pytest

from streambal.config import Settings, validated
from streambal.monitor.metrics import BY_ARM, BY_FEATURE, BY_OWNED_PARTITION, BY_PARTITION
from tests.running import free_port
from tests.service import stand_in

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# The environment whose `streambal` and `python` the commands use.
BIN = Path(os.environ.get("STREAMBAL_TEST_BIN") or Path(sys.executable).parent)


def blocks(text, language):
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def section(page, title):
    return (ROOT / page).read_text().split(f"\n## {title}\n")[1].split("\n## ")[0]


def run_shell(script, folder):
    """In a folder that has only the examples, and with free ports."""
    shutil.copytree(ROOT / "examples", folder / "examples", dirs_exist_ok=True)
    for port in ("8000", "9464"):
        script = re.sub(rf"(?<=[ :]){port}\b", str(free_port()), script)
    options = {"cwd": folder, "env": os.environ | {"PATH": f"{BIN}:{os.environ['PATH']}"}, "start_new_session": True}
    with (
        (folder / "log").open("w") as log,
        subprocess.Popen(["bash", "-ec", script], stdout=log, stderr=log, **options) as shell,
    ):
        try:
            status = shell.wait(240)
        finally:
            with suppress(ProcessLookupError):
                os.killpg(shell.pid, signal.SIGKILL)
    assert status == 0, (folder / "log").read_text()
    return (folder / "log").read_text()


def walk_through(title):
    return "".join(blocks(section("docs/walkthroughs.md", title), "sh"))


def test_the_readmes_commands(tmp_path):
    main_job = re.search(r"\$\(BIN\)/(streambal run .*)", (ROOT / "Makefile").read_text())[1]
    assert "Assigned 1,000 items" in run_shell(f"mkdir out; {main_job}", tmp_path)
    assert "Confirmed 1,000 arms" in run_shell("".join(blocks(section("README.md", "Use"), "sh")), tmp_path)


def test_the_python_examples(tmp_path):
    examples = [code for page in PAGES for code in blocks(page.read_text(), "python")]
    assert len(examples) >= 4
    subprocess.run([BIN / "python", "-c", "\n".join(examples)], cwd=tmp_path, check=True)


def test_the_ab_walk_through_finds_its_planted_effect(tmp_path):
    estimate = re.findall(r"^treatment +(\S+) +\S+ to ", run_shell(walk_through("An A/B test"), tmp_path), re.MULTILINE)
    assert float(estimate[0]) == pytest.approx(4, abs=3.5)  # five standard errors: the run draws its own seed
    assert "revenue by segment" in (tmp_path / "out" / "results.html").read_text()


def test_the_live_walk_through_finds_its_planted_effect(tmp_path):
    log = run_shell(walk_through("The same test, live"), tmp_path)
    estimate = re.findall(r"^treatment +(\S+) +\S+ to ", log, re.MULTILINE)
    assert float(estimate[0]) == pytest.approx(2, abs=1.3)  # five standard errors: the service draws its own seed
    assert "Standardised mean differences" in (tmp_path / "out" / "ab.html").read_text()


def test_the_job_walk_through_and_router(tmp_path):
    log = run_shell(walk_through("Jobs that must fit"), tmp_path)
    assert re.findall(r'"status":"(new|no_room)"', log) == ["new", "new", "no_room", "new"]
    assert re.search(r'"released":true,"arm":"gpu-[12]"', log)
    workers = re.findall(r"(\S+): (\d+) jobs, \d+ cpu, (\d+) gpu, 0 running", log)
    assert sum(int(jobs) for _, jobs, _ in workers) == 500
    assert [gpus == "0" for _, _, gpus in workers] == [True, True, False, False]


def test_the_proxy_walk_through(tmp_path):
    with stand_in(0.1, 2) as (urls, _):
        script = walk_through("Model servers").replace("http://127.0.0.1:8001,http://127.0.0.1:8002", ",".join(urls))
        assert "data: [DONE]" in run_shell(script, tmp_path)


def test_the_shards_walk_through(tmp_path):
    log = run_shell(walk_through("Test shards"), tmp_path)
    assert re.search(r"is 0\.\d+% over the lower bound", log) and 5 < log.count(".py\n") < 30


def test_the_kafka_walk_through(tmp_path, broker):
    assert re.search(
        r"Confirmed [1-9]", run_shell(walk_through("Kafka with dashboards").replace("localhost:9092", broker), tmp_path)
    )


def test_the_kafka_demo(tmp_path):
    assert "Confirmed 5,000 arms" in run_shell(f"{sys.executable} examples/kafka_demo.py", tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_settings_and_named_tests_exist(page):
    text, tests = page.read_text(), "".join(path.read_text() for path in (ROOT / "tests").rglob("test_*.py"))
    for target, anchor in re.findall(r"\]\((?!http)([^)#]+)#?([^)]*)\)", text):
        titles = re.findall(r"^#+ (.*)", (page.parent / target).read_text(), re.MULTILINE)
        assert not anchor or anchor in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]
    for example in blocks(text, "toml"):
        validated(Settings, tomllib.loads(example))
    assert all(f"def {name}(" in tests for name in re.findall(r"`(test_\w+)`", text))


def test_every_metric_is_documented():
    text = (ROOT / "docs" / "monitoring.md").read_text()
    assert [name for name in BY_PARTITION | BY_OWNED_PARTITION | BY_ARM | BY_FEATURE if f"`{name}`" not in text] == []
