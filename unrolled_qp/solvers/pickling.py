"""Pickling a module that holds JAX's functions, such as `jnp.tanh`, which pickle refuses."""

import functools
import importlib
import io
import pickle
import pkgutil
import types
from typing import Any


class Portable:
    """Is unpickled as `value`. It leaves classes and Python's functions to the caller's pickler."""

    def __init__(self, value: Any) -> None:
        self._value = value

    def __reduce__(self) -> tuple[Any, ...]:
        file, code = io.BytesIO(), []

        class Pickler(pickle.Pickler):
            def persistent_id(self, item: Any) -> int | str | None:
                if not isinstance(item, type | types.FunctionType):
                    return _names_in_jax().get(id(item))
                code.append(item)
                return len(code) - 1

        Pickler(file).dump(self._value)
        return _restored, (file.getvalue(), code)


def _restored(content: bytes, code: list[Any]) -> Any:  # stored pickles know this name
    class Unpickler(pickle.Unpickler):
        def persistent_load(self, key: int | str) -> Any:
            return code[key] if isinstance(key, int) else pkgutil.resolve_name(key)

    return Unpickler(io.BytesIO(content)).load()


@functools.cache
def _names_in_jax() -> dict[int, str]:
    return {
        id(function): f"{module}:{name}"
        for module in ("jax.numpy", "jax.nn")
        for name, function in vars(importlib.import_module(module)).items()
        if callable(function)
    }
