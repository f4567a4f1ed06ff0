"""Running statistics of each feature, and the presets that turn features into vectors with them.

The statistics see covariates only, never assignments.
"""

import math

import numpy as np

from streambal import codec
from streambal.arrays import Floats
from streambal.jit import kernel

CONSTANT, NUMBER, INDICATOR = range(3)
_PRESETS = ("experiment", "load", "raw")
_EXPERIMENT, _LOAD, _RAW = range(3)
# Rows of the table, which has a column for each feature.
_KIND, _WEIGHT, _CAPACITY, _COUNT, _MEAN, _SQUARES, _LARGEST, _SECOND = range(8)

# A rare level would otherwise have a z-score near √n, and set the size of every bound.
_LEAST_INDICATOR_VARIANCE = 0.01
_OUTLIER_RATIO, _OUTLIER_AFTER, _OUTLIER_SCORE = 1e4, 10, 6.0
_SQUARABLE = 1e100


class Scaler:
    def __init__(self, preset: str) -> None:
        self._preset = _PRESETS.index(preset)
        self._table = np.zeros((8, 0))
        self.blank = np.zeros(0)  # each feature's value in a record that does not mention it
        self.items = 0

    @property
    def weights(self) -> Floats:
        weights: Floats = self._table[_WEIGHT]
        return weights

    def add(self, kind: int, weight: float, capacity: float) -> None:
        is_z_score = kind == NUMBER and self._preset == _EXPERIMENT
        # Earlier items were zeros of this feature, unless it is a number that they lacked.
        column = [kind, weight, capacity, 0 if is_z_score else self.items, 0, 0, 0, 0]
        self._table = np.ascontiguousarray(np.column_stack([self._table, column]))
        self.blank = np.append(self.blank, math.nan if is_z_score else float(kind == CONSTANT))

    def scale(self, features: Floats) -> Floats:
        """The vectors for these rows, in order. Missing numbers in `features` become zeros."""
        vectors = np.empty_like(features)
        _scale(self._table, self._preset, features, vectors)
        self.items += len(features)
        return vectors

    def root_sum_squares(self) -> Floats:
        table = self._table
        result: Floats = np.maximum(np.sqrt(table[_SQUARES] + table[_COUNT] * table[_MEAN] ** 2), table[_LARGEST])
        return result

    def outlier(self, feature: int) -> float | None:
        """The size of a value that dwarfs the others."""
        count, mean, squares, largest, second = self._table[_COUNT:, feature].tolist()
        typical = min(second, math.hypot(mean, math.sqrt(squares / max(1.0, count))))
        dwarfs = count > _OUTLIER_AFTER and largest > _OUTLIER_RATIO * typical > 0
        return largest if dwarfs or (largest > _SQUARABLE and self._preset == _EXPERIMENT) else None

    def save(self) -> codec.Tree:
        return {"items": self.items, "statistics": self._table[_COUNT:]}

    def restore(self, saved: codec.Tree) -> None:
        self.items = int(saved["items"])
        codec.fill(self._table[_COUNT:], saved["statistics"])


@kernel
def _scale(table: Floats, preset: int, features: Floats, vectors: Floats) -> None:
    kinds, weights, capacities = table[_KIND], table[_WEIGHT], table[_CAPACITY]
    counts, means, squares, largest, second = (
        table[_COUNT],
        table[_MEAN],
        table[_SQUARES],
        table[_LARGEST],
        table[_SECOND],
    )
    for i in range(len(features)):
        for j in range(len(kinds)):
            value = features[i, j]
            if math.isnan(value):
                features[i, j] = vectors[i, j] = 0.0
                continue
            if abs(value) > second[j]:
                largest[j], second[j] = max(largest[j], abs(value)), min(largest[j], abs(value))
            count, deviation = counts[j], min(max(value, -_SQUARABLE), _SQUARABLE) - means[j]
            is_outlier = False
            if preset == _EXPERIMENT and kinds[j] == NUMBER:
                settled = count >= _OUTLIER_AFTER and squares[j] > 0.0
                is_outlier = abs(value) > _SQUARABLE or (
                    settled and deviation**2 * count > _OUTLIER_RATIO**2 * squares[j]
                )
                if is_outlier:
                    # It may double the variance and no more, so a true change of scale is still learnt quickly.
                    vectors[i, j] = weights[j] * math.copysign(_OUTLIER_SCORE, deviation)
                    deviation = math.copysign(math.sqrt(squares[j]), deviation)
                    if count == 0.0:
                        continue
            # Welford's update
            counts[j] = count = count + 1.0
            inverse = 1.0 / count
            means[j] += deviation * inverse
            centred = deviation - deviation * inverse
            squares[j] += deviation * centred
            variance = squares[j] * inverse
            if is_outlier:
                continue
            if preset == _RAW or kinds[j] == CONSTANT:
                vectors[i, j] = weights[j] * value
            elif preset == _LOAD:
                unit = capacities[j] if capacities[j] > 0.0 else math.sqrt(variance + means[j] ** 2)
                vectors[i, j] = weights[j] * value / unit if unit > 0.0 else 0.0
            else:
                if kinds[j] == INDICATOR:
                    variance = max(variance, _LEAST_INDICATOR_VARIANCE)
                vectors[i, j] = weights[j] * centred / math.sqrt(variance) if variance > 0.0 else 0.0
