"""`jit` with the CPU compiler's options that suit long chains of small matrix operations."""

from collections.abc import Callable, Collection, Sequence
from functools import cache, wraps
from typing import ParamSpec, TypeVar

import jax
from jax.extend.core import get_opaque_trace_state

from .model import Model

_OPTIONS: dict[str, str | bool] = {
    # Sums of 4,096 values or more would go to a library that is slow along short axes.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    "xla_llvm_disable_expensive_passes": True,
    # The older emitters compile much faster, but take twice as long over a network's wide batch.
    "xla_cpu_use_fusion_emitters": False,
}
with jax.core.eval_context():
    _UNTRACED = get_opaque_trace_state()

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def jit_small_matrices(
    function: Callable[Arguments, Result], static_argnames: Sequence[str] = (), wide: bool = False
) -> Callable[Arguments, Result]:
    """The options suit the `Model` among the arguments, and a batch that may be `wide`.

    Only the outermost `jit` may have options, so under a transformation this has none.
    """

    @cache
    def jitted(names: tuple[str, ...]) -> Callable[Arguments, Result]:
        return jax.jit(function, static_argnames=static_argnames, compiler_options=options(names))

    @wraps(function)
    def call(*arguments: Arguments.args, **named: Arguments.kwargs) -> Result:
        model = next((one for one in arguments if isinstance(one, Model)), None)
        return jitted(_suited_to(model, wide) if is_outermost() else ())(*arguments, **named)

    return call


def options(names: Collection[str] = tuple(_OPTIONS)) -> dict[str, str | bool] | None:
    """Those of the named options that this version of XLA has."""
    return {name: _OPTIONS[name] for name in names if _is_known(name)} or None


def is_outermost() -> bool:
    """Whether no transformation is tracing the caller."""
    return get_opaque_trace_state() == _UNTRACED


def _suited_to(model: Model | None, wide: bool) -> tuple[str, ...]:
    if model is None or model.method.motion:
        return tuple(_OPTIONS)
    if model.grid is not None or model.design.law or not model.method.feedback:
        return ()  # their time goes into large products
    return tuple(_OPTIONS)[:-1] if wide else tuple(_OPTIONS)


@cache
def _is_known(name: str) -> bool:
    """Whether this version of XLA has the option."""
    if jax.default_backend() != "cpu":
        return False
    try:
        jax.jit(lambda: 0, compiler_options={name: _OPTIONS[name]}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
