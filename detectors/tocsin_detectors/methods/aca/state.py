"""State that Python and the compiled loops share, and that those are handed as one address.

numba passes a tuple of arrays as all their addresses, shapes and strides. For a fibre that is a
thousand numbers in each call, which take a quarter of a minute to compile. So a `State` keeps a
table of its fields, and compiled code looks up only those that it uses.
"""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, dataclass_transform

import numba
import numpy as np
from llvmlite import ir
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    lower_getattr_generic,
    models,
    register_model,
    unbox,
)
from numba.np.arrayobj import populate_array

_SLOT = 8  # bytes: room for an address, a length or a number


@dataclass_transform(frozen_default=True, eq_default=False)
class State:
    """A frozen dataclass of arrays, numbers and other states.

    The arrays are changed in place, so a number that changes is an array with one element.
    """

    def __init_subclass__(cls) -> None:
        dataclass(frozen=True, eq=False)(cls)

    @cached_property
    def _numba_type_(self) -> "_StateType":
        kinds = {name: numba.typeof(value) for name, value in self.__getstate__().items()}
        return _StateType(type(self).__name__, kinds)

    @cached_property
    def _table(self) -> np.ndarray:
        slots = (slot for value in self.__getstate__().values() for slot in _slots(value))
        content = b"".join(np.asarray(slot).tobytes().ljust(_SLOT, b"\0") for slot in slots)
        return np.frombuffer(content, np.int64).copy()

    @cached_property
    def _address(self) -> int:
        return self._table.ctypes.data

    def __getstate__(self) -> dict[str, Any]:
        """Only the fields, since a copy needs a table of its own."""
        return {field.name: getattr(self, field.name) for field in fields(self)}  # type: ignore[arg-type]


def _slots(value: Any) -> list[Any]:
    if isinstance(value, np.ndarray):
        assert value.flags.c_contiguous
        return [value.ctypes.data, *value.shape]
    return [value._address if isinstance(value, State) else value]


class _StateType(numba.types.Type):  # type: ignore[misc]
    def __init__(self, name: str, kinds: dict[str, Any]) -> None:
        self.kinds, self.slots, slot = kinds, {}, 0
        for field, kind in kinds.items():
            self.slots[field], slot = slot, slot + 1 + getattr(kind, "ndim", 0)
        self._key = name, *kinds.items()
        super().__init__(name)

    @property
    def key(self) -> tuple[Any, ...]:
        return self._key

    @property
    def mangling_args(self) -> tuple[str, tuple[()]]:
        return self.name, ()


register_model(_StateType)(models.OpaqueModel)


@infer_getattr
class _Fields(AttributeTemplate):  # type: ignore[misc]
    key = _StateType

    def generic_resolve(self, state: _StateType, field: str) -> Any:
        return state.kinds.get(field)


@unbox(_StateType)  # type: ignore[untyped-decorator]
def _unbox(state: _StateType, instance: Any, c: Any) -> Any:
    number = c.pyapi.object_getattr_string(instance, "_address")
    address = c.pyapi.long_as_voidptr(number)
    c.pyapi.decref(number)
    return NativeValue(address)


@lower_getattr_generic(_StateType)  # type: ignore[untyped-decorator]
def _look_up(context: Any, builder: Any, state: _StateType, table: Any, field: str) -> Any:
    def load(kind: Any, slot: int = 0) -> Any:
        model, offset = context.data_model_manager[kind], _SLOT * (state.slots[field] + slot)
        place = builder.gep(table, [ir.IntType(64)(offset)], inbounds=True)
        value = builder.load(builder.bitcast(place, model.get_data_type().as_pointer()))
        # A table never changes, and a loop that knows so looks a field up only once.
        value.set_metadata("invariant.load", builder.module.add_metadata([]))
        return model.from_data(builder, value)

    if not isinstance(kind := state.kinds[field], numba.types.Array):
        return load(kind)
    shape = [load(numba.intp, 1 + axis) for axis in range(kind.ndim)]
    strides = [context.get_constant(numba.intp, np.dtype(kind.dtype.name).itemsize)]
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    array, data = context.make_array(kind)(context, builder), load(numba.types.CPointer(kind.dtype))
    populate_array(array, data, shape, strides, strides[-1], meminfo=None)
    return array._getvalue()
