"""The container for stored state: a JSON tree with arrays, versioned and checksummed, never pickle.

Layout: magic (4 bytes), format version (uint16), CRC-32 of the rest (uint32), then a zlib stream of
the JSON's length (uint32), the JSON, and the arrays' bytes. Everything is little-endian.
"""

import json
import math
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from streambal import limits
from streambal.errors import StateError

Tree = dict[str, Any]

VERSION = 2
_MAGIC = b"SBAL"
_PREAMBLE = struct.Struct("<4sHI")
_DTYPES = ("<f8", "<i8")
_LARGEST = 16 * limits.STATE_FLOATS


def pack(kind: str, tree: Tree) -> bytes:
    """Serialise `tree`, whose leaves are JSON values, or float64 or int64 arrays."""
    blobs = bytearray()

    def store(array: Any) -> Any:
        dtype = _DTYPES[array.dtype.kind != "f"]
        reference = {"$array": [dtype, array.shape, len(blobs)]}
        blobs.extend(array.astype(dtype, copy=False).tobytes())
        return reference

    text = json.dumps({"kind": kind, "tree": tree}, default=store).encode()
    # Small states are saved often, and compressing them would cost more than writing them.
    body = zlib.compress(struct.pack("<I", len(text)) + text + blobs, int(len(blobs) > 1 << 15))
    return _PREAMBLE.pack(_MAGIC, VERSION, zlib.crc32(body)) + body


def unpack(kind: str, data: bytes) -> Tree:
    """The tree that `pack` was given, or a StateError that says what is wrong with `data`."""
    if len(data) < _PREAMBLE.size or data[:4] != _MAGIC:
        raise StateError(f"this is not streambal {kind} state")
    _, version, checksum = _PREAMBLE.unpack_from(data)
    if not 1 <= version <= VERSION:
        raise StateError(f"the state has format {version} and this release reads {VERSION}; upgrade streambal")
    if zlib.crc32(data[_PREAMBLE.size :]) != checksum:
        raise StateError("the state is damaged: its checksum does not match")
    with reading_state():
        inflater = zlib.decompressobj()
        body = inflater.decompress(data[_PREAMBLE.size :], _LARGEST)
        if not inflater.eof:
            raise ValueError("it is cut short or too large")
        blobs_at = 4 + struct.unpack_from("<I", body)[0]

        def load(node: Tree) -> Any:
            if not isinstance(node.get("$array"), list):
                return node
            dtype, shape, offset = node["$array"]
            if dtype not in _DTYPES:
                raise ValueError(f"unknown array type {dtype!r}")
            return np.frombuffer(body, dtype, math.prod(shape), blobs_at + offset).reshape(shape).copy()

        document = json.loads(body[4:blobs_at], object_hook=load)
        if document["kind"] != kind:
            raise StateError(f"this is {document['kind']} state, not {kind} state")
        return dict(document["tree"])


@contextmanager
def reading_state() -> Iterator[None]:
    """Turn whatever a malformed tree provokes into a StateError."""
    try:
        yield
    except StateError:
        raise
    except (
        ArithmeticError,
        AttributeError,
        LookupError,
        RecursionError,
        StopIteration,
        TypeError,
        ValueError,
        struct.error,
        zlib.error,
    ) as error:
        raise StateError(f"the state is damaged: {error!r}") from None


def fill(target: Any, saved: Any) -> None:
    """Copy a saved array over one of the same shape; kernels index without bounds checks."""
    if np.shape(saved) != target.shape or not np.isfinite(saved).all():
        raise StateError("the state is damaged: an array has the wrong shape or is not finite")
    target[...] = saved
