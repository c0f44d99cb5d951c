"""The only place that changes JAX's global settings, and only when asked to."""

import os
import warnings
from pathlib import Path

import jax


def configure(*, cpu_devices: int | None = None, cache: bool = True) -> None:
    """Set JAX up as the command line does. Call it before JAX computes anything.

    Args:
        cpu_devices: how many devices to split the CPU into; by default one per core, up to four.
            JAX runs a scan on one core, so a second core helps only as a second device.
        cache: keep compiled code between runs, in JAX's own cache folder if one is set and
            otherwise in `~/.cache/pdanse-jax`.
    """
    if cache:
        if jax.config.values["jax_compilation_cache_dir"] is None:
            home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
            jax.config.update("jax_compilation_cache_dir", str(home / "pdanse-jax"))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
    # Waking a thread to run one online step takes longer than the step.
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    already_chosen = jax.config.values["jax_num_cpu_devices"] > 0 or (
        "xla_force_host_platform_device_count" in os.environ.get("XLA_FLAGS", "")
    )
    if cpu_devices is None and already_chosen:
        return
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    try:
        jax.config.update("jax_num_cpu_devices", cpu_devices or min(cores or 1, 4))
    except RuntimeError:
        warnings.warn(
            "JAX has already started, so its number of CPU devices stays as it is; "
            "call configure() first to change it",
            RuntimeWarning,
            stacklevel=2,
        )
