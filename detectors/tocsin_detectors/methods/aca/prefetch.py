"""Asking the processor for memory before it is needed, for which numba has no function."""

from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

CACHE_LINE = 64  # bytes, on common processors
_READ, _SECOND_LEVEL, _DATA = 0, 2, 1  # the arguments of LLVM's `prefetch`


@intrinsic  # type: ignore[untyped-decorator]
def prefetch(context: Any, address: Any) -> Any:
    """Begin to load the cache line at an address. It is only a hint, so any address is safe."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer, number = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer, number, number, number])
        builder.call(
            cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch"),
            [builder.inttoptr(arguments[0], pointer), *map(number, (_READ, _SECOND_LEVEL, _DATA))],
        )

    return numba.void(numba.intp), generate
