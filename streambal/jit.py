"""How kernels are compiled: the one place for numba's flags and its cache."""

import functools
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event

F = TypeVar("F", bound=Callable[..., Any])

# Online kernels get no fast-math at all, so their sums do not depend on the processor. Block kernels
# may reorder and fuse. Neither may assume that NaN and infinity are absent.
_REORDER = {"reassoc", "contract", "nsz"}
_COMMON = {"nogil": True, "error_model": "numpy"}
_SHARED_KERNELS = Path(__file__).parent / "online"


def kernel(function: F) -> F:
    """Compile an entry point with strict arithmetic, cached on disk."""
    return _cached(function, fastmath=False)


def block_kernel(function: F) -> F:
    """Compile an entry point whose sums may be reordered, cached on disk."""
    return _cached(function, fastmath=_REORDER)


def inline(function: F) -> F:
    """Compile a step that is only called from kernels, into its callers."""
    return cast(F, numba.njit(function, forceinline=True, no_cpython_wrapper=True, fastmath=False, **_COMMON))


def _cached(function: F, fastmath: Any) -> F:
    # numba invalidates a cache entry by the kernel's own file only, not by the files it inlines from.
    # Entries are named after the function, so the name carries a digest of them all.
    folder = Path(function.__code__.co_filename).parent
    function.__qualname__ += f"_{_digest(folder) ^ _digest(_SHARED_KERNELS) * 3:x}"
    try:
        return cast(F, numba.njit(function, cache=True, fastmath=fastmath, **_COMMON))
    except RuntimeError:  # neither the package nor the home directory is writable
        return cast(F, numba.njit(function, fastmath=fastmath, **_COMMON))


@functools.cache
def _digest(folder: Path) -> int:
    sources = (path.read_bytes() for path in sorted(folder.glob("*.py")))
    return zlib.crc32(b"".join(text for text in sources if b"streambal.jit" in text or b"numba." in text))


def on_first_compile(notify: Callable[[], None]) -> None:
    """Call `notify` once, if some kernel turns out not to be in the cache."""
    pending = [notify]

    class Listener(event.Listener):  # type: ignore[misc]
        def on_start(self, _: Any) -> None:
            if pending:
                pending.pop()()

        def on_end(self, _: Any) -> None:
            """Only the start matters."""

    event.register("numba:compile", Listener())
