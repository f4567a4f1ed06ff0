"""The routing rule, and how it sizes a request."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks import routing
from benchmarks.model_server import saturation
from streambal import Router
from streambal.engine.routing.prefixes import Prefixes
from streambal.engine.routing.prompts import Prompt, prompt_of

JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.text(),
    lambda inner: st.lists(inner) | st.dictionaries(st.sampled_from(["role", "content", "image_url", "x"]), inner),
    max_leaves=10,
)


@pytest.mark.parametrize(
    ("body", "tokens"),
    [
        ({"prompt": "word" * 100}, 100),
        ({"prompt": "漢" * 100}, 100),
        ({"prompt": "да" * 100}, 100),
        ({"prompt": [[1] * 60, [2] * 40]}, 100),
        ({"input": ["word" * 50] * 2}, 100),
        ({"messages": [{"role": "user", "content": [{"text": "word" * 95}]}]}, 100),
        ({"messages": [{"role": "user", "content": [{"image_url": {"url": "data:" + "A" * 10**6}}]}]}, 1005),
    ],
    ids=list("abcdefg"),
)
def test_sizes(body, tokens):
    assert prompt_of(body).tokens == tokens


@given(st.dictionaries(st.sampled_from(["messages", "prompt", "input", "model", "stream"]), JSON))
def test_any_json_has_a_size(body):
    assert prompt_of(body).tokens >= 0


def test_prefixes_are_shared_within_a_model_and_take_bounded_memory():
    prefixes, text = Prefixes(10_000), "word" * 1024
    prefixes.remember(prompt_of({"model": "a", "prompt": text}))
    assert prefixes.uncached(prompt_of({"model": "a", "prompt": text + "more" * 50})) == 50
    assert prefixes.uncached(prompt_of({"model": "b", "prompt": text})) == 1024
    for number in range(1000):
        prefixes.remember(prompt_of({"prompt": f"{number}{text}"}))
    assert 30 < len(prefixes) <= 10_000 / 256


@given(st.lists(st.tuples(st.sampled_from(["route", "first_byte", "finish", "set"]), st.integers(0, 5000))))
def test_every_load_returns_to_zero(steps):
    now, names, dispatches = 0.0, ["a", "b"], []
    router = Router(names, clock=lambda: now)
    for action, number in steps:
        now += number % 3 / 10
        if action == "route":
            dispatches.append(router.route(Prompt(number, is_streamed=bool(number % 2))))
            assert dispatches[-1].worker in names
        elif action == "set":
            router.set_workers(names := list("abcd"[number % 4 :]))
        elif dispatches:
            getattr(dispatches[number % len(dispatches)], action)()
    for dispatch in dispatches:
        dispatch.finish()
    loads = {name: (one["in_flight"], one["waiting_tokens"]) for name, one in router.status().items()}
    assert loads == dict.fromkeys(names, (0, 0))


@pytest.mark.parametrize(("slowness", "peer"), [([1] * 8, "least connections"), ([1] * 6 + [2.5] * 2, "llm-d's")])
def test_first_tokens_come_sooner_and_speeds_are_learned(slowness, peer):
    random = np.random.default_rng(1)
    trace = [(Prompt(int(tokens)), 50) for tokens in random.lognormal(7, 1, 3000)]
    rate = 0.8 * saturation(trace) * sum(1 / slow for slow in slowness)
    ours, theirs = (routing.waits(trace, routing.RULES[rule], slowness, rate, 1) for rule in ("streambal", peer))
    assert ours.mean() < 0.95 * theirs.mean()
