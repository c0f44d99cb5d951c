"""Compiling ahead, in another thread."""

import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from pdanse_jax._core.compiling import jit_small_matrices


@pytest.fixture
def compilers():
    """The threads in which a function named `watched` is compiled, and an event for the first."""
    threads, started = [], threading.Event()

    def listen(event, start_time, end_time, fun_name="", **_):
        if event.endswith("backend_compile_duration") and "watched" in fun_name:
            threads.append(threading.current_thread())
            started.set()

    jax.monitoring.register_event_time_span_listener(listen)
    yield threads, started
    jax.monitoring.unregister_event_time_span_listener(listen)


def test_a_program_is_traced_here_compiled_elsewhere_and_not_compiled_again(compilers):
    (threads, compiled), tracers = compilers, []

    @jit_small_matrices
    def watched(values):
        tracers.append(threading.current_thread())
        return jnp.cumsum(values)

    watched.compile_ahead(jnp.zeros(3))
    assert compiled.wait(120)
    assert watched(np.arange(3, dtype=np.float32)).tolist() == [0, 1, 3]
    assert tracers == [threading.current_thread()]
    assert len(threads) == 1 and threads != tracers


def test_other_types_than_those_foreseen_still_get_their_own_program():
    doubled = jit_small_matrices(lambda values: 2 * values)
    doubled.compile_ahead(jnp.zeros(3))
    assert doubled(jnp.arange(2)).tolist() == [0, 2]
