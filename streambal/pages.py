"""The files that pages are made from. Whatever a template is given goes in as text."""

from importlib.resources import files
from typing import Any

from streambal.text import figure


def asset(name: str) -> str:
    return (files("streambal") / "assets" / name).read_text(encoding="utf-8")


def render(template: str, **values: Any) -> str:
    import jinja2

    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"figure": figure, "thousands": "{:,}".format}
    return environment.from_string(asset(template)).render(style=asset("page.css"), **values)
