"""Global settings: the library leaves them alone, and works with the user's."""

IMPORTING = """
import jax, sys
before = dict(jax.config.values)
import pdanse_jax as pdanse
pdanse.fit, pdanse.filter, pdanse.losses, pdanse.load
assert not {"matplotlib", "click"} & set(sys.modules)
[getattr(pdanse, name) for name in pdanse.__all__]
print([name for name, value in before.items() if jax.config.values[name] != value])
pdanse.configure(cpu_devices=3)
print(jax.device_count(), jax.config.jax_compilation_cache_dir)
"""
FLOAT64 = """
import jax, numpy as np, pdanse_jax as pdanse
states = 6e6 + np.sin(np.arange(4000) / 10)[:, None]
y = states + 0.05 * np.random.default_rng(0).normal(size=states.shape)
key, sensor = jax.random.key(0), pdanse.Sensor(lambda x: x, 1, 0.05**2)
method = pdanse.Method(motion=False, hidden_size=8, head_size=8, steps=300)
pdanse.save("a.model", pdanse.fit(key, sensor, y, method=method, progress=False).model)
mean = pdanse.filter(key, pdanse.load("a.model", sensor=sensor), y).mean
print(mean.dtype, np.sqrt(np.mean((mean - states) ** 2)))
"""


def test_only_configure_changes_a_setting(python, finish, tmp_path):
    lines = finish(python("-c", IMPORTING, XDG_CACHE_HOME=str(tmp_path))).splitlines()
    assert lines[-2:] == ["[]", f"3 {tmp_path / 'pdanse-jax'}"]


def test_float64_keeps_map_coordinates(python, finish, tmp_path):
    dtype, error = finish(python("-c", FLOAT64, cwd=tmp_path, JAX_ENABLE_X64="1")).split()[-2:]
    assert dtype == "float64" and float(error) < 0.04
