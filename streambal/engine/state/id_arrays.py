"""Many ids as one JSON array for SQLite, in about the order of its index, so that each page is touched once."""

import os

import numpy as np
import orjson
import pyarrow as pa

from streambal.features import arrow

_WORTH_ARRAYS = 1000
_SAMPLED = 64
_INDENT = len('  "')


def json_array(ids: list[str]) -> str | None:
    """None if an id holds a NUL, at which SQLite's JSON would cut it."""
    text = (len(ids) >= _WORTH_ARRAYS and _by_leading_bytes(ids)) or orjson.dumps(sorted(ids))
    return None if b"\\u0000" in text else text.decode()


def _by_leading_bytes(ids: list[str]) -> bytes | None:
    """Five times as fast as a full sort. None if the eight bytes after the ids' common start say too little."""
    lines = b"".join([memoryview(orjson.dumps(ids, option=orjson.OPT_INDENT_2))[2:-2], b",\n"])  # an id to a line
    bounds = np.concatenate([[0], np.flatnonzero(np.frombuffer(lines, np.uint8) == ord("\n")) + 1])
    common = len(os.path.commonprefix(ids[:: len(ids) // _SAMPLED]).encode())  # noqa: RUF071  (these are not paths)
    words = np.ndarray(len(lines) - 7, ">u8", lines, strides=(1,))
    keys = words[np.minimum(bounds[:-1] + _INDENT + common, len(words) - 1)].astype(np.uint64)
    order = np.argsort(keys)
    if np.count_nonzero(np.diff(keys[order])) < len(ids) // 16:
        return None
    array = pa.Array.from_buffers(pa.large_binary(), len(ids), [None, pa.py_buffer(bounds), pa.py_buffer(lines)])
    return b"".join([b"[", arrow.take(array, order).buffers()[2][: len(lines) - 2], b"]"])
