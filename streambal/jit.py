"""How kernels are compiled: the one place for numba's flags and its cache."""

import functools
import gc
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba import types
from numba.core import codegen, compiler, event, registry
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

F = TypeVar("F", bound=Callable[..., Any])

# Online kernels get no fast-math at all, so their sums do not depend on the processor. Block kernels
# may reorder and fuse. Neither may assume that NaN and infinity are absent.
_REORDER = {"reassoc", "contract", "nsz"}
_COMMON = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_PACKAGE = Path(__file__).parent
_SHARED_STEPS = (_PACKAGE / "online", _PACKAGE / "online" / "policies", _PACKAGE / "features")


def kernel(function: F) -> F:
    """Compile an entry point with strict arithmetic, cached on disk."""
    return _cached(function, fastmath=False)


def kernel_for(variant: str, source: str) -> Callable[[F], F]:
    """`kernel`, for a closure that is compiled once for each variant. `source` is the file that defines the variant."""

    def decorate(function: F) -> F:
        function.__qualname__ = f"{function.__name__}_{variant}_{zlib.crc32(Path(source).read_bytes()):x}"
        return _cached(function, fastmath=False)

    return decorate


def block_kernel(function: F) -> F:
    """Compile an entry point whose sums may be reordered, cached on disk."""
    return _cached(function, fastmath=_REORDER)


def inline(function: F) -> F:
    """Make a step callable from kernels, which it is compiled into."""
    inline_as(function, lambda *_: function)
    return function


def inline_as(name: Callable[..., Any], choose: Callable[..., Callable[..., Any]]) -> None:
    """Compile calls of `name` in kernels to the function that `choose` picks by the arguments' types."""

    @functools.cache
    def compiled(*arguments: Any) -> Any:
        return _compile_step(choose(*arguments), arguments)

    class Typing(AbstractTemplate):  # type: ignore[misc]
        key = name

        def generic(self, arguments: Any, _: Any) -> Any:
            return compiled(*map(types.unliteral, arguments)).signature

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        step = compiled(*signature.args)
        context.add_linking_libs([step.library])
        return context.call_internal(builder, step.fndesc, step.signature, values)

    infer_global(name, types.Function(Typing))
    lower_builtin(name, types.VarArg(types.Any))(lower)


def _compile_step(function: Callable[..., Any], arguments: Any) -> Any:
    flags, target = compiler.Flags(), registry.cpu_target
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = flags.forceinline = flags.nrt = True
    flags.error_model, flags.fastmath = "numpy", False
    library = _StepLibrary(target.target_context.codegen(), function.__name__)
    return compiler.compile_extra(
        target.typing_context, target.target_context, function, arguments, None, flags, {}, library
    )


class _StepLibrary(codegen.JITCodeLibrary):  # type: ignore[misc]
    """A step is optimised once, in its kernel. Doing so at each level on the way would be most of a compile."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        """Left to the kernel."""

    def _finalize_final_module(self) -> None:
        self._finalized = True


def _cached(function: F, fastmath: Any) -> F:
    # numba invalidates a cache entry by the kernel's own file only, not by the files it inlines from.
    # Entries are named after the function, so the name carries a digest of them all.
    folders = {Path(function.__code__.co_filename).parent, *_SHARED_STEPS}
    function.__qualname__ += f"_{sum(map(_digest, folders)):x}"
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

    def _index_key(self, signature: Any, generator: Any) -> Any:
        """numba would add a pickle of the closure, which differs from run to run. The name stands for it."""
        return signature, generator.magic_tuple()


@functools.cache
def _digest(folder: Path) -> int:
    sources = (path.read_bytes() for path in sorted(folder.glob("*.py")))
    return zlib.crc32(b"".join(text for text in sources if b"streambal.jit" in text or b"streambal.online" in text))


def around_compiles(notify: Callable[[], None]) -> None:
    """Call `notify` once, if some kernel turns out not to be in the cache, and pause the collector in each compile."""
    pending = [notify]

    class Listener(event.Listener):  # type: ignore[misc]
        depth = 0  # a kernel compiles what it calls

        def on_start(self, _: Any) -> None:
            self.depth += 1
            gc.disable()  # it would take a twentieth of the time, and find little
            if pending:
                pending.pop()()

        def on_end(self, _: Any) -> None:
            self.depth -= 1
            if not self.depth:
                gc.enable()

    event.register("numba:compile", Listener())
