"""Docker, Grafana and Kubernetes are not run; their files are checked against schemas and against our settings."""

import json
import subprocess
import sys
import tomllib
from pathlib import Path

import yaml

from streambal.config import ENV_PREFIX, Settings, load_settings, validated
from streambal.config.experiments import experiments_of, is_database

DEPLOY = Path(__file__).parent.parent / "deploy"


def check(tool, *arguments):
    done = subprocess.run(
        [Path(sys.executable).with_name(tool), *arguments], cwd=DEPLOY, capture_output=True, text=True, check=False
    )
    assert done.returncode == 0, done.stdout + done.stderr


def settings_from(environment, monkeypatch):
    for name, value in environment.items():
        assert name.removeprefix(ENV_PREFIX).lower() in Settings.model_fields
        monkeypatch.setenv(name, str(value))
    return load_settings({})


def test_the_dockerfile_is_clean_and_not_root():
    check("hadolint", "Dockerfile")
    assert "\nUSER 10001\n" in (DEPLOY / "Dockerfile").read_text()


def test_the_compose_stack_fits_together(monkeypatch):
    check("check-jsonschema", "--builtin-schema", "vendor.compose-spec", "compose.yml")
    services = yaml.safe_load((DEPLOY / "compose.yml").read_text())["services"]
    scraped = yaml.safe_load((DEPLOY / "prometheus" / "prometheus.yml").read_text())["scrape_configs"][0][
        "dns_sd_configs"
    ][0]
    assert settings_from(services[scraped["names"][0]]["environment"], monkeypatch).metrics_port == scraped["port"]
    for service in services.values():
        assert all((DEPLOY / volume.split(":")[0]).exists() for volume in service.get("volumes", []))
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", []))
    provider = yaml.safe_load((DEPLOY / "grafana/provisioning/dashboards/streambal.yml").read_text())["providers"][0]
    assert f"./grafana/dashboards:{provider['options']['path']}:ro" in services["grafana"]["volumes"]
    panels = json.loads((DEPLOY / "grafana/dashboards/streambal.json").read_text())["panels"]
    assert len({panel["id"] for panel in panels}) == len({str(panel["gridPos"]) for panel in panels}) == len(panels)


def test_the_kubernetes_manifests_are_valid(monkeypatch):
    check("kubernetes-validate", "--strict", "kubernetes/streambal.yml")
    config, _, pods = yaml.safe_load_all((DEPLOY / "kubernetes" / "streambal.yml").read_text())
    container = pods["spec"]["template"]["spec"]["containers"][0]
    assert settings_from(config["data"], monkeypatch).metrics_port == container["ports"][0]["containerPort"]
    assert container["env"][0] == {
        "name": "STREAMBAL_INSTANCE_ID",
        "valueFrom": {"fieldRef": {"fieldPath": "metadata.name"}},
    }


def test_the_replicated_service_has_valid_files(monkeypatch):
    check("kubernetes-validate", "--strict", "kubernetes/service.yml")
    check("check-jsonschema", "--builtin-schema", "vendor.compose-spec", "compose.service.yml")
    config = next(yaml.safe_load_all((DEPLOY / "kubernetes" / "service.yml").read_text()))
    environment = yaml.safe_load((DEPLOY / "compose.service.yml").read_text())["services"]["service"]["environment"]
    del environment["PGPASSWORD"]
    in_file = validated(Settings, tomllib.loads(config["data"]["experiments.toml"]))
    for settings in (in_file, settings_from(environment, monkeypatch)):
        (experiment,) = experiments_of(settings).values()
        assert is_database(experiment.state) and "{" not in experiment.output
