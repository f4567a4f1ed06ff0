"""The summary that closes a run."""

from typing import TYPE_CHECKING

import numpy as np

from streambal.arrays import Floats
from streambal.config import Design
from streambal.engine.status import Status
from streambal.features.description import columns_text
from streambal.text import figure, in_column_order, text_table

if TYPE_CHECKING:
    from streambal.offline.splitting import Split

_MOST_ROWS, _MOST_MEANS = 40, 4
_NOTABLE = {
    "repeats": "repeated ids",
    "rejected": "rejected",
    "passed_over": "rows that are not records",
    "unpicked": "not picked by --where",
    "completed": "completions",
    "ignored_completions": "ignored completions",
    "expired": "expired jobs",
    "no_room": "jobs with no room, and no arm",
}


def summary(status: Status, settings: Design) -> str:
    balance, counters = status.balance, status.counters
    notable = "".join(f"; {label}: {counters[name]:,}" for name, label in _NOTABLE.items() if counters[name])
    lines = [f"Assigned {counters['assigned']:,} items by {settings.method}{notable}.", ""]
    lines += [columns_text(status.columns, _MOST_ROWS), ""]
    total = max(1.0, balance.counts.sum())
    by_arm = [
        [name, f"{count:,.0f}", f"{count / total:.1%}", f"{share:.1%}"]
        for name, count, share in zip(balance.arms, balance.counts, balance.shares, strict=True)
    ]
    lines += [text_table(["arm", "items", "share", "target"], by_arm, _MOST_ROWS), ""]

    is_experiment = settings.preset == "experiment" and len(balance.arms) <= _MOST_MEANS
    means = (
        _means(balance.features, balance.totals, balance.counts)
        if is_experiment
        else np.zeros((0, len(balance.features)))
    )
    worst = np.abs(balance.imbalance).max(axis=0)
    by_feature = [
        [name, *map(figure, [*means[:, j], worst[j], balance.coin_imbalance[j]])]
        for j, name in in_column_order(balance.features, settings.columns)
    ]
    header = ["column", *(f"mean in {name}" for name in balance.arms[: len(means)]), "imbalance", "with a coin"]
    lines += [text_table(header, by_feature, _MOST_ROWS), ""]
    lines.append("Imbalance is how far the worst arm's total is from its share, in the column's own units.")

    bound = "" if balance.bound is None else f"; proved bound {figure(balance.bound)}"
    lines.append(
        f"Prefix discrepancy {figure(balance.prefix_discrepancy)}; with a coin "
        f"{figure(balance.coin_prefix_discrepancy)}{bound}."
    )
    if balance.predictability is not None:
        lines.append(
            f"{balance.predictability:.0%} of the arms could have been guessed by someone who knew the rule and the "
            f"history; with a coin {balance.shares.max():.0%}."
        )
    if shadow := status.shadow:
        lines.append(
            f"Shadow blocks: {shadow['refined']:,.0f} refined, {shadow['skipped']:,.0f} skipped; "
            f"refined prefix discrepancy {figure(shadow['prefix_discrepancy'])}."
        )
    return "\n".join(lines)


def split_summary(result: "Split", settings: Design) -> str:
    counts = np.bincount(result.arms, minlength=len(settings.arms))
    rows = [[name, f"{counts[k]:,}", *map(figure, result.totals[k])] for k, name in enumerate(settings.arms)]
    lines = [text_table(["arm", "items", *settings.columns], rows, _MOST_ROWS), ""]
    lines.append(f"The worst load is {result.excess:.2%} over the lower bound, which no split can beat.")
    if result.lower_bound > 1:
        lines.append(f"One item alone is {result.lower_bound:.3g} times a fair share; only dividing it would help.")
    return "\n".join(lines)


def _means(features: list[str], totals: Floats, counts: Floats) -> Floats:
    """Over the items that have a value."""
    index = {name: j for j, name in enumerate(features)}
    present = [
        counts - (totals[:, index[f"{name}=(missing)"]] if f"{name}=(missing)" in index else 0) for name in features
    ]
    with np.errstate(invalid="ignore", divide="ignore"):
        return totals / np.array(present).T
