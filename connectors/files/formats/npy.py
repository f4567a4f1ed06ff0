"""NumPy's .npy: a matrix with a row for each item."""

import io
import tokenize
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from streambal import limits
from streambal.engine.records.batch import Outcome, Position, Span
from streambal.errors import ConfigError, InputError
from streambal.features import arrow

from ..columnar import ColumnarReader
from ..format import Format, Opened, Target
from ..output import Output
from ..typed import answered_table

_NPY_HEADER = 128


class NpyReader(ColumnarReader):
    """Its columns are named 0, 1, …"""

    is_matrix = True

    def __init__(self, opened: Opened) -> None:
        super().__init__(opened)
        matrix = self._mapped()
        self.rows = len(matrix)
        self._dtype = (
            np.dtype(np.float64)
            if matrix.itemsize > 8
            else np.promote_types(matrix.dtype, "f4" if matrix.dtype.kind == "f" else "u1")
        )
        self.names = [str(index) for index in range(min(matrix.shape[1], limits.COLUMNS + 1))]

    def _mapped(self) -> Any:
        try:
            matrix = np.load(self.source.path or "", mmap_mode="r", allow_pickle=False)
        except (ValueError, EOFError, OSError, tokenize.TokenError) as error:
            raise InputError(f"{self.source.name} cannot be read as a .npy file of numbers: {error}") from None
        if not isinstance(matrix, np.ndarray) or matrix.ndim not in (1, 2) or matrix.dtype.kind not in "biuf":
            raise InputError(f"{self.source.name} must hold a matrix of real numbers, with a row for each item")
        return matrix[:, np.newaxis] if matrix.ndim == 1 else matrix

    def schema(self) -> Any:
        return pa.schema([(name, pa.from_numpy_dtype(self._dtype)) for name in self.names])

    def _tables(self, size: int) -> Iterator[Any]:
        for start in range(0, self.rows, size):
            # Mapped afresh each time, so that the pages already read do not stay in memory.
            columns = np.array(self._mapped()[start : start + size].T, dtype=self._dtype, order="C")
            yield pa.Table.from_arrays([arrow.from_numpy(column) for column in columns], self.names)


class NpySink:
    """The input's matrix, with the arm's index as a last column."""

    def __init__(self, target: Target) -> None:
        settings, _, position, reader, *_ = target
        assert reader
        self._schema = reader.schema()
        if not all(pa.types.is_floating(kind) or pa.types.is_integer(kind) for kind in self._schema.types):
            raise ConfigError("output: .npy holds only numbers, so it needs a .npy or all-numeric Parquet input")
        if settings.event or settings.phases or settings.change_arms:
            raise ConfigError("output: .npy gives arms by index, so the arms must not change")
        self._indices = {name: index for index, name in enumerate(settings.arms)}
        self._output = Output(settings.output, position, durable=bool(settings.state), header_size=_NPY_HEADER)
        if self._output.is_new:
            self._output.write(self._header())

    def _header(self) -> bytes:
        width, buffer = len(self._schema) + 1, io.BytesIO()
        shape = max(0, self._output.size - _NPY_HEADER) // (8 * width), width
        # numpy pads the header so that the row count can grow in place.
        np.lib.format.write_array_header_1_0(buffer, {"descr": "<f8", "fortran_order": False, "shape": shape})
        return buffer.getvalue()

    def write(self, span: Span, outcome: Outcome) -> None:
        table, codes = answered_table(span, outcome, self._schema), outcome.codes[outcome.codes >= 0]
        if len(codes):
            columns = [arrow.plain_numbers(arrow.joined(column.chunks), None) for column in table.columns]
            arms = np.array([self._indices.get(answer.arm, -1) for answer in outcome.answers])[codes]
            self._output.write(np.column_stack([*columns, arms]).astype("<f8").tobytes())

    def position(self) -> Position:
        return self._output.position()

    def close(self) -> None:
        self._output.overwrite_start(self._header())
        self._output.close()


FORMAT = Format(
    "npy",
    ("npy",),
    NpyReader,
    NpySink,
    magic=(b"\x93NUMPY",),
    arm_column=lambda path: str(np.load(path, mmap_mode="r").shape[1] - 1),
    arm_of=lambda index, settings: list(settings.arms)[int(index)],
)
