"""How a fibre's loops are compiled: a `kernel`, which Python calls, is made of `step`s.

numba optimises and assembles each function by itself, and again in every caller above it. Here a
step is only translated and tidied, and the kernel does the rest once.
"""

import zlib
from collections.abc import Callable
from functools import cache
from importlib import resources
from typing import Any, TypeVar, cast

import numba
from numba.core import codegen, compiler
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

from tocsin_detectors.methods.aca.progress import listeners

Function = TypeVar("Function", bound=Callable[..., Any])

# None of these functions makes an array, so `_nrt=False` can spare them all reference counting.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}

_FILES = sorted(resources.files("tocsin_detectors.methods.aca").iterdir(), key=str)
_SOURCES = zlib.crc32(b"".join(each.read_bytes() for each in _FILES if each.name.endswith(".py")))

_translated: dict[Callable[..., Any], bool] = {}  # every step, and whether it has been


def kernel(function: Function) -> Function:
    """For a function that Python calls."""
    # numba renews its cache only when the function's own file changes, and these call into others.
    function.__qualname__ += f"_{_SOURCES:08x}"
    return cast(Function, numba.njit(cache=True, nogil=True, **_OPTIONS)(function))


def step(function: Function, *, forceinline: bool = False, fused: bool = False) -> Function:
    """For one that kernels call. Python may call it too, uncompiled.

    If it is `fused`, a product and a sum may be one instruction, which rounds only once.
    """
    options = {"forceinline": forceinline, "fastmath": {"contract"} if fused else False}
    _translated[function] = False

    @cache
    def translated(kinds: tuple[Any, ...]) -> Any:
        for tell in listeners:
            tell(sum(_translated.values()) / len(_translated))
        _translated[function] = True
        flags, target = compiler.Flags(), cpu_target.target_context
        cpu_target.options.parse_as_flags(flags, _OPTIONS | options)
        flags.no_compile = flags.no_cpython_wrapper = True
        library = _Unfinished(target.codegen(), function.__qualname__)
        typing = cpu_target.typing_context
        return compiler.compile_extra(typing, target, function, kinds, None, flags, {}, library)

    class Typing(AbstractTemplate):  # type: ignore[misc]
        key = function

        def generic(self, kinds: Any, keywords: Any) -> Any:
            return translated(tuple(map(numba.types.unliteral, kinds))).signature

    @lower_builtin(function, numba.types.VarArg(numba.types.Any))  # type: ignore[untyped-decorator]
    def call(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        code = translated(signature.args)
        context.add_linking_libs([code.library])
        return context.call_internal(builder, code.fndesc, signature, arguments)

    infer_global(function, numba.types.Function(Typing))
    return function


def inlined(function: Function) -> Function:
    """For a step of an innermost loop, or one whose constant arguments must unroll its own."""
    return step(function, forceinline=True)


class _Unfinished(codegen.JITCodeLibrary):  # type: ignore[misc]
    """A step's code, without numba's last two stages. If numba renames them, only time is lost."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True
