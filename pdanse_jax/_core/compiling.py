"""`jit` with the CPU compiler's options that suit long chains of small matrix operations."""

from collections.abc import Callable, Sequence
from functools import cache, wraps
from typing import ParamSpec, TypeVar

import jax
from jax.extend.core import get_opaque_trace_state

_OPTIONS: dict[str, str | bool] = {
    # Sums of 4,096 values or more would go to a library that is slow along short axes.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    # These two halve the time to compile, and the code is no slower.
    "xla_cpu_use_fusion_emitters": False,
    "xla_llvm_disable_expensive_passes": True,
}
with jax.core.eval_context():
    _UNTRACED = get_opaque_trace_state()

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def jit_small_matrices(
    function: Callable[Arguments, Result], static_argnames: Sequence[str] = ()
) -> Callable[Arguments, Result]:
    """Only the outermost `jit` may have options, so under a transformation this has none."""

    @cache
    def jitted(outermost: bool) -> Callable[Arguments, Result]:
        options = _known_options() if outermost else None
        return jax.jit(function, static_argnames=static_argnames, compiler_options=options)

    @wraps(function)
    def call(*arguments: Arguments.args, **named: Arguments.kwargs) -> Result:
        return jitted(get_opaque_trace_state() == _UNTRACED)(*arguments, **named)

    return call


@cache
def _known_options() -> dict[str, str | bool] | None:
    """Those that this version of XLA has."""

    def is_known(name: str) -> bool:
        try:
            jax.jit(lambda: 0, compiler_options={name: _OPTIONS[name]}).lower().compile()
        except jax.errors.JaxRuntimeError:
            return False
        return True

    if jax.default_backend() != "cpu":
        return None
    return {name: value for name, value in _OPTIONS.items() if is_known(name)}
