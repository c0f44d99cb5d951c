"""Compile a training step for speed."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax

# On a CPU, XLA gives sums of 4,096 values or more to a library that is slow along short axes.
# The derivatives of small matrix products are such sums.
_OWN_SUMS = {"xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"}


@cache
def _options() -> dict[str, str] | None:
    if jax.default_backend() != "cpu":
        return None
    try:
        jax.jit(lambda: 0, compiler_options=_OWN_SUMS).lower().compile()
    except jax.errors.JaxRuntimeError:  # this version of XLA does not know the option
        return None
    return _OWN_SUMS


def jit_small_matrices(function: Callable[..., Any]) -> Callable[..., Any]:
    return jax.jit(function, compiler_options=_options())
