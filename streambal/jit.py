"""How kernels are compiled: the one place for numba's flags and its cache."""

import functools
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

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
    compiled = numba.njit(function, fastmath=fastmath, **_COMMON)
    with suppress(RuntimeError):  # raised when neither the package nor the home directory is writable
        compiled._cache = _QuickCache(function)
    return cast(F, compiled)


class _QuickCache(FunctionCache):  # type: ignore[misc]
    """numba's cache, but loading does not first import the whole compiler, which is a third of a small run."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            rtsys.initialize(context)
            return self._load_overload(signature, context)
        except Exception:  # these are numba's internals; if they change, its own way still works
            return super().load_overload(signature, context)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError):  # a full disk costs the next run a compile, and must not stop this one
            super().save_overload(signature, compiled)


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
