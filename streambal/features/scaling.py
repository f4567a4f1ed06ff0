"""Running statistics of each feature, and the presets that turn features into vectors with them.

The statistics see covariates only, never assignments.
"""

import math

import numpy as np

from streambal import codec
from streambal.arrays import Floats
from streambal.jit import inline, kernel
from streambal.online import simd
from streambal.online.simd import WIDTH, Lanes, Pointer

CONSTANT, NUMBER, INDICATOR = range(3)
_PRESETS = ("experiment", "load", "raw")
_EXPERIMENT, _LOAD, _RAW = range(3)
# Rows of the table, which has a column for each feature. _FLOOR is its least variance, and _ONE marks the constant.
_KIND, _WEIGHT, _CAPACITY, _FLOOR, _ONE, _COUNT, _MEAN, _SQUARES, _LARGEST, _SECOND, _LEAST, _MOST = range(12)
_BEYOND = 1e308  # no value is this large

# A rare level would otherwise have a z-score near √n, and set the size of every bound.
_LEAST_INDICATOR_VARIANCE = 0.01
_OUTLIER_RATIO, _OUTLIER_AFTER, _OUTLIER_SCORE = 1e4, 10, 6.0
_SQUARABLE = 1e100


class Scaler:
    def __init__(self, preset: str) -> None:
        self.preset = _PRESETS.index(preset)
        self.table = np.zeros((12, 0))
        self.blank = np.zeros(0)  # each feature's value in a record that does not mention it
        self.items = 0

    @property
    def weights(self) -> Floats:
        weights: Floats = self.table[_WEIGHT]
        return weights

    def add(self, kind: int, weight: float, capacity: float) -> None:
        is_z_score = kind == NUMBER and self.preset == _EXPERIMENT
        # Earlier items were zeros of this feature, unless it is a number that they lacked.
        floor = _LEAST_INDICATOR_VARIANCE if kind == INDICATOR else 1e-300
        column = [kind, weight, capacity, floor, kind == CONSTANT, 0 if is_z_score else self.items, 0, 0, 0, 0]
        column += [_BEYOND, -_BEYOND]
        self.table = np.ascontiguousarray(np.column_stack([self.table, column]))
        self.blank = np.append(self.blank, math.nan if is_z_score else float(kind == CONSTANT))

    def scale(self, features: Floats) -> Floats:
        """The vectors for these rows, in order. Missing numbers in `features` become zeros."""
        vectors = np.empty_like(features)
        _scale(self.table, self.preset, features, vectors)
        self.items += len(features)
        return vectors

    def restart(self) -> None:
        """Forget the statistics, for a stream of its own with the same features."""
        self.table[_COUNT:_LEAST], self.items = 0.0, 0

    def root_sum_squares(self) -> Floats:
        table = self.table
        result: Floats = np.maximum(np.sqrt(table[_SQUARES] + table[_COUNT] * table[_MEAN] ** 2), table[_LARGEST])
        return result

    def outlier(self, feature: int) -> float | None:
        """The size of a value that dwarfs the others."""
        count, mean, squares, largest, second = self.table[_COUNT:_LEAST, feature].tolist()
        typical = min(second, math.hypot(mean, math.sqrt(squares / max(1.0, count))))
        dwarfs = count > _OUTLIER_AFTER and largest > _OUTLIER_RATIO * typical > 0
        return largest if dwarfs or (largest > _SQUARABLE and self.preset == _EXPERIMENT) else None

    def extent(self, feature: int) -> tuple[float, float] | None:
        least, most = self.table[_LEAST:, feature].tolist()
        return (least, most) if least <= most else None

    def moments(self, feature: int) -> tuple[float, float, float]:
        """The total, the mean and the standard deviation."""
        count, mean, squares = self.table[_COUNT:_LARGEST, feature].tolist()
        return count * mean, mean, math.sqrt(squares / max(1.0, count))

    def save(self) -> codec.Tree:
        return {"items": self.items, "statistics": self.table[_COUNT:]}

    def restore(self, saved: codec.Tree) -> None:
        self.items = int(saved["items"])
        kept = _LEAST if len(saved["statistics"]) == _LEAST - _COUNT else None  # format 1 has no ranges
        codec.fill(self.table[_COUNT:kept], saved["statistics"])


@kernel
def _scale(table: Floats, preset: int, features: Floats, vectors: Floats) -> None:
    count, dim = features.shape
    for i in range(count):
        row, vector = simd.shift(simd.address(features), i * dim), simd.shift(simd.address(vectors), i * dim)
        scale_row(simd.address(table), dim, preset, row, vector)


@inline
def scale_row(table: Pointer, dim: int, preset: int, features: Pointer, vector: Pointer) -> None:
    for first in range(0, dim, WIDTH):
        is_whole = preset == _EXPERIMENT and first + WIDTH <= dim
        if is_whole and _score_lanes(
            simd.shift(table, first), dim, simd.load(features, first), simd.shift(vector, first)
        ):
            continue
        for j in range(first, min(dim, first + WIDTH)):
            if math.isnan(features[j]):
                features[j] = vector[j] = 0.0
            else:
                vector[j] = _score(simd.shift(table, j), dim, preset, features[j])


@inline
def _score(feature: Pointer, dim: int, preset: int, value: float) -> float:
    """Update one feature's statistics, and encode its value."""
    weight: float = feature[_WEIGHT * dim]
    count, squares = feature[_COUNT * dim], feature[_SQUARES * dim]
    feature[_LEAST * dim], feature[_MOST * dim] = min(feature[_LEAST * dim], value), max(feature[_MOST * dim], value)
    if abs(value) > feature[_SECOND * dim]:
        feature[_SECOND * dim] = min(feature[_LARGEST * dim], abs(value))
        feature[_LARGEST * dim] = max(feature[_LARGEST * dim], abs(value))
    deviation = min(max(value, -_SQUARABLE), _SQUARABLE) - feature[_MEAN * dim]
    is_far = count >= _OUTLIER_AFTER and squares > 0.0 and deviation * deviation * count > _OUTLIER_RATIO**2 * squares
    is_outlier = preset == _EXPERIMENT and feature[_KIND * dim] == NUMBER and (is_far or abs(value) > _SQUARABLE)
    if is_outlier:
        # It may double the variance and no more, so a true change of scale is still learnt quickly.
        deviation = math.copysign(math.sqrt(squares), deviation)
        if count == 0.0:
            return weight * math.copysign(_OUTLIER_SCORE, value)

    # Welford's update
    inverse = 1.0 / (count + 1.0)
    centred = deviation - deviation * inverse
    feature[_COUNT * dim] = count + 1.0
    feature[_MEAN * dim] = mean = feature[_MEAN * dim] + deviation * inverse
    feature[_SQUARES * dim] = squares = squares + deviation * centred

    if is_outlier:
        return weight * math.copysign(_OUTLIER_SCORE, deviation)
    if preset == _EXPERIMENT:
        return weight * float(centred / math.sqrt(max(squares * inverse, feature[_FLOOR * dim])) + feature[_ONE * dim])
    if preset == _RAW:
        return weight * value
    unit = feature[_CAPACITY * dim] or math.sqrt(squares * inverse + mean * mean)
    return weight * value / unit if unit > 0.0 else 0.0


@inline
def _score_lanes(features: Pointer, dim: int, values: Lanes, scores: Pointer) -> bool:
    """`_score` for eight z-scores at once, bit for bit. False, with nothing done, if one may be missing or unusual."""
    count, mean, squares = (
        simd.load(features, _COUNT * dim),
        simd.load(features, _MEAN * dim),
        simd.load(features, _SQUARES * dim),
    )
    deviation, one = values - mean, simd.splat(1.0)
    ordinary = simd.clip(simd.load(features, _SECOND * dim), simd.splat(0.0), simd.splat(_SQUARABLE))
    farness = deviation * deviation * count - simd.splat(_OUTLIER_RATIO**2) * squares
    if not simd.largest(simd.larger(simd.magnitude(values) - ordinary, farness)) <= 0.0:
        return False
    simd.store(features, _LEAST * dim, simd.clip(values, simd.splat(-_BEYOND), simd.load(features, _LEAST * dim)))
    simd.store(features, _MOST * dim, simd.clip(values, simd.load(features, _MOST * dim), simd.splat(_BEYOND)))
    inverse = one / simd.store(features, _COUNT * dim, count + one)
    centred = deviation - deviation * inverse
    simd.store(features, _MEAN * dim, mean + deviation * inverse)
    squares = simd.store(features, _SQUARES * dim, squares + deviation * centred)
    spread = simd.root(simd.larger(squares * inverse, simd.load(features, _FLOOR * dim)))
    simd.store(scores, 0, simd.load(features, _WEIGHT * dim) * (centred / spread + simd.load(features, _ONE * dim)))
    return True
