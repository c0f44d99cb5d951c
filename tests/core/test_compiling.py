"""Compiling ahead, in another thread, and not compiling twice."""

import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pdanse_jax as pdanse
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


def test_a_second_fit_of_the_same_sizes_compiles_nothing():
    def fit(seed):
        y = np.random.default_rng(seed).normal(size=(4, 20, 1))
        method = pdanse.Method.named("paper", steps=2, hidden_size=4, head_size=4)
        sensor, key = pdanse.sensors.cubic(1, 1.0), jax.random.key(seed)
        pdanse.fit(key, sensor, y, method=method, state_range=(-2, 2), progress=False)

    def listen(event, start_time, end_time, fun_name="", **_):
        if event.endswith("backend_compile_duration"):
            compiled.append(fun_name)

    compiled = []
    jax.monitoring.register_event_time_span_listener(listen)
    try:
        fit(0)
        assert "jit(dispatch)" in compiled
        compiled.clear()
        fit(1)
    finally:
        jax.monitoring.unregister_event_time_span_listener(listen)
    assert compiled == []
