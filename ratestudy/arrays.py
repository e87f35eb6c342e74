"""The array types used throughout, and the floating-point settings that all our code assumes."""

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Complexes = NDArray[np.complexfloating[Any, Any]]
Integers = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")


def with_default_errstate(function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    """Run a function under NumPy's default handling of floating-point errors, whatever its caller
    has set with `np.seterr`. Weights and densities underflow to 0 all the time."""

    @wraps(function)
    def wrapper(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Value:
        __tracebackhide__ = True
        with np.errstate(all="warn", under="ignore"):
            return function(*args, **kwargs)

    return wrapper
