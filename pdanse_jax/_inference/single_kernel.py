"""Compile a tiny computation into one CPU kernel.

XLA otherwise runs one step of the filter as dozens of kernels, and handing those between threads
takes several times as long as their arithmetic.
"""

import math
from collections.abc import Callable, Hashable
from functools import partial
from typing import TypeVar

import jax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Jaxpr, get_opaque_trace_state, jaxprs_in_params

from .._arrays import sharding
from .._core.compiling import _UNTRACED, jit_small_matrices
from .._core.model import Model
from .bundle import Bundle, bundled

# XLA does not document the attribute, so it is used only with versions that it was tested on.
_TESTED = jax.__version_info__ < (0, 13)
# Past this many values in an array, separate kernels are faster.
_LARGEST_ARRAY = 4096
# The single kernel's compiler lacks sorting, scattering, library calls and callbacks.
_SUPPORTED = frozenset(
    """
    abs acos add add_any and argmin asin atan atan2 bitcast_convert_type broadcast_in_dim clamp
    concatenate cond convert_element_type copy cos cosh custom_jvp_call div dot_general
    dynamic_slice eq erf erf_inv exp expm1 floor gather ge gt integer_pow iota is_finite jit le log
    log1p logistic lt max min mul ne neg nextafter not or pad polynomial pow random_bits
    random_fold_in random_unwrap random_wrap reduce_and reduce_max reduce_min reduce_or reduce_sum
    rem reshape rev round rsqrt scan select_n shift_right_logical sign sin sinh slice split sqrt
    square squeeze stack stop_gradient sub tan tanh tile transpose unstack while
    """.split()  # noqa: SIM905
)
_refused: set[Hashable] = set()

Result = TypeVar("Result")


def call(
    function: Callable[..., Result], static: Hashable, model: Model, *arguments: object
) -> Result:
    """`function(static, model, *arguments)` under `jit`, as one kernel where that is possible.

    Under a transformation the work may no longer be tiny, so it is compiled as usual.
    """
    if get_opaque_trace_state() != _UNTRACED or not sharding.is_cpu(None):
        return _jitted(function, static, False, model, arguments)
    bundle = bundled(model)
    if _TESTED and not (_refused and jax.tree.structure((bundle, arguments)) in _refused):
        try:
            return _jitted(function, static, True, bundle, arguments)
        except jax.errors.JaxRuntimeError:  # XLA's own rewriting brought in what it then lacks
            _refused.add(jax.tree.structure((bundle, arguments)))
    return _jitted(function, static, False, bundle, arguments)


@partial(jit_small_matrices, static_argnames=("function", "static", "single"))
def _jitted(
    function: Callable[..., Result],
    static: Hashable,
    single: bool,
    model: Model | Bundle,
    arguments: tuple[object, ...],
) -> Result:
    @jax.jit
    def work(model: Model | Bundle, arguments: tuple[object, ...]) -> Result:
        return function(static, model.opened() if isinstance(model, Bundle) else model, *arguments)

    if not (single and _fits(work.trace(model, arguments).jaxpr.jaxpr)):
        return work(model, arguments)
    with set_xla_metadata(xla_cpu_small_call="true", inlineable="false"):
        return work(model, arguments)


def _fits(jaxpr: Jaxpr, largest: float = _LARGEST_ARRAY) -> bool:
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        shapes = [getattr(result.aval, "shape", ()) for result in equation.outvars]
        if name not in _SUPPORTED or any(math.prod(shape) > largest for shape in shapes):
            return False
        # A product of two matrices becomes a library call.
        if name == "dot_general" and sum(length > 1 for length in shapes[0]) > 1:
            return False
        limit = math.inf if name == "while" else largest  # the search for a lost track is rare
        if not all(_fits(inner, limit) for inner in jaxprs_in_params(equation.params)):
            return False
    return True
