"""How far apart the arms are on each covariate."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from streambal.analysis.run import Run
from streambal.text import in_column_order


def standardised_differences(run: Run, columns: Sequence[str]) -> list[dict[str, Any]]:
    """For each feature: the worst arm's mean against the others', a coin's typical one, and bars for both."""
    scale = np.max([np.nan_to_num(np.abs(run.features[rows])).max(axis=0) for rows in run.features.slices()], axis=0)
    scale[scale == 0] = 1.0
    # Weighted by 1/probability, so that a ramp does not show as a difference between arms.
    weights = 1 / np.maximum(run.chances(run.arms), 1 / len(run.arms))
    sums, mass, counts = np.zeros((3, len(run.names), len(scale)))
    centre, moments = np.nan_to_num(run.features[slice(1)][0] / scale), np.zeros((2, len(scale)))
    for rows in run.features.slices():
        present, own = ~np.isnan(run.features[rows]), np.arange(len(run.names))[:, np.newaxis] == run.arms[rows]
        values = np.nan_to_num(run.features[rows] / scale - centre)
        sums, mass = sums + own * weights[rows] @ values, mass + own * weights[rows] @ present
        counts, moments = counts + own.astype(float) @ present, moments + np.array([values, values**2]).sum(axis=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        total = counts.sum(axis=0)
        spread = np.sqrt(moments[1] / total - (moments[0] / total) ** 2)
        differences = np.abs(sums / mass - (sums.sum(axis=0) - sums) / (mass.sum(axis=0) - mass)) / spread
        typical, means = np.sqrt(1 / counts + 1 / (total - counts)), (sums / mass + centre) * scale
    worst = np.argmax(np.nan_to_num(differences, nan=-1, posinf=-1), axis=0)
    found: list[dict[str, Any]] = [
        {"name": name, "difference": differences[worst[j], j], "coin": typical[worst[j], j], "means": means[:, j]}
        for j, name in in_column_order(run.feature_names, columns)
    ]
    found = [row for row in found if math.isfinite(row["difference"] + row["coin"])]
    most = max((max(row["difference"], row["coin"]) for row in found), default=1.0)
    return [
        row | {"width": round(100 * row["difference"] / most, 1), "coin_width": round(100 * row["coin"] / most, 1)}
        for row in found
    ]
