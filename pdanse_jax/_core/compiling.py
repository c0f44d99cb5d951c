"""`jit` with the CPU compiler's options that suit long chains of small matrix operations."""

from collections.abc import Callable, Collection, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, update_wrapper
from typing import Generic, ParamSpec, TypeVar

import jax
from jax.extend.core import get_opaque_trace_state
from jax.stages import Wrapped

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


class Jitted(Generic[Arguments, Result]):
    """See `jit_small_matrices`."""

    def __init__(
        self, function: Callable[Arguments, Result], static_argnames: Sequence[str], wide: bool
    ) -> None:
        @cache
        def with_options(names: tuple[str, ...]) -> Wrapped:
            chosen = options(names)
            return jax.jit(function, static_argnames=static_argnames, compiler_options=chosen)

        self._with_options, self._wide = with_options, wide
        update_wrapper(self, function)

    def __call__(self, *arguments: Arguments.args, **named: Arguments.kwargs) -> Result:
        return self._for(arguments)(*arguments, **named)

    def compile_ahead(self, *arguments: Arguments.args, **named: Arguments.kwargs) -> None:
        """Start compiling for arguments of these types, on a core that the caller leaves idle.

        The later call finds the program in JAX's cache, or meets the same error. Tracing stays in
        this thread, which has the user's settings of JAX and is the only one to run their h.
        """
        compiler = ThreadPoolExecutor(1)
        compiler.submit(self._for(arguments).lower(*arguments, **named).compile)
        compiler.shutdown(wait=False)

    def _for(self, arguments: tuple[object, ...]) -> Wrapped:
        model = next((one for one in arguments if isinstance(one, Model)), None)
        return self._with_options(_suited_to(model, self._wide) if is_outermost() else ())


def jit_small_matrices(
    function: Callable[Arguments, Result], static_argnames: Sequence[str] = (), wide: bool = False
) -> Jitted[Arguments, Result]:
    """The options suit the `Model` among the arguments, and a batch that may be `wide`.

    Only the outermost `jit` may have options, so under a transformation this has none.
    """
    return Jitted(function, static_argnames, wide)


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
