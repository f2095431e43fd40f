"""Concrete data that stays on the host until JAX needs it, so that NumPy alone starts no JAX."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np

from unrolled_qp.problem import shared
from unrolled_qp.problem.sparse import SparseMatrix

_NUMPY = np.ndarray, np.generic
_WORTH_SHARING = 2**20  # bytes


class Held:
    """A private array or `SparseMatrix` in NumPy, and the field that JAX will make of it.

    The field is as it would have been when this was made: in `dtype`, which may be narrower than
    the host's, and on the default device of that time.
    """

    __slots__ = ("_device", "_field", "dtype", "host")

    def __init__(self, host: Any, dtype: np.dtype, device: Any) -> None:
        self.host, self.dtype, self._device = host, dtype, device
        self._field: Any = None

    def field(self) -> Any:
        if self._field is None:
            is_sparse = isinstance(self.host, SparseMatrix)
            values = self.host.values if is_sparse else self.host
            placed = self._placed(rounded(values, self.dtype))
            is_large = shared.one_copy(values).nbytes == values.nbytes > _WORTH_SHARING
            if is_large and values.dtype == self.dtype and _is_on_cpu(placed):
                same = np.asarray(placed)  # so that the memory is not taken twice
                self.host = self.host.with_values(same) if is_sparse else same
            self._field = self.host.with_values(placed) if is_sparse else placed
        return self._field

    def _placed(self, values: np.ndarray) -> jax.Array:
        with (
            jax.core.eval_context(),  # it outlives any trace that asks for it
            jax.enable_x64(True),
            jax.default_device(self._device),
        ):
            return jax.device_put(values)


class _Unread(type(eqx.Module)):  # type: ignore[misc]
    def __call__(cls, *arguments: Any, **keywords: Any) -> Any:
        """Equinox would read every field. A subclass of `QP` may need its checks and converters."""
        if cls.__base__ is not HoldsArrays:
            return super().__call__(*arguments, **keywords)
        module: Any = object.__new__(cls)
        module.__init__(*arguments, **keywords)
        return module


class HoldsArrays(eqx.Module, metaclass=_Unread):
    """A module whose fields may be `Held`. Each is made when it is read, and all when flattened."""

    __slots__ = ("_held",)  # apart from the fields, which Equinox counts

    if not TYPE_CHECKING:
        __getattribute__ = object.__getattribute__  # as in SparseMatrix

        def __getattr__(self, name: str) -> Any:
            held = held_by(self) if name in type(self).__dataclass_fields__ else None
            if held is None:
                return object.__getattribute__(self, name)  # which raises
            field = held[name].field() if name in held else None
            object.__setattr__(self, name, field)
            return field

        @property
        def __dict__(self) -> dict[str, Any]:
            fields, names = super().__dict__, type(self).__dataclass_fields__
            if len(fields) < len(names) and held_by(self) is not None:
                for name in names:
                    getattr(self, name)
            return fields


_slot: Any = vars(HoldsArrays)["_held"]


def hold(
    module: HoldsArrays, arrays: dict[str, Any], dtype: np.dtype, kept: Mapping[str, Held]
) -> bool:
    """Unless some array is JAX's already, or a mesh is in force that would place them."""
    if not jax.sharding.get_abstract_mesh().empty:
        return False
    held, device = {}, jax.default_device.value
    for name, array in arrays.items():
        if type(array) is np.ndarray or is_on_host(array):
            held[name] = kept[name] if name in kept else Held(array, dtype, device)
        elif array is not None:
            return False
    _slot.__set__(module, held)
    return True


def held_by(module: HoldsArrays) -> dict[str, Held] | None:
    """None if the fields were given to it. Else the fields that are not listed are None."""
    try:
        return _slot.__get__(module)
    except AttributeError:
        return None


def rounded(array: Any, dtype: np.dtype) -> Any:
    """A host's array or `SparseMatrix`, which is copied only if it has another precision."""
    if array.dtype == dtype:
        return array
    if isinstance(array, SparseMatrix):
        return array.with_values(rounded(array.values, dtype))
    with np.errstate(over="ignore"):  # a huge bound may round to infinity
        return shared.mapped(lambda own: own.astype(dtype), array)


def is_on_host(array: Any) -> bool:
    return isinstance(array.values if type(array) is SparseMatrix else array, _NUMPY)


def _is_on_cpu(array: jax.Array) -> bool:
    return all(device.platform == "cpu" for device in array.devices())
