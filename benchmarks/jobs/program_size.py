"""The memory that compiled code needs. A process's own peak is mostly JAX, which hides growth."""

import jax


def program_bytes(compiled: jax.stages.Compiled) -> int:
    """Its arguments, results and working arrays."""
    use = compiled.memory_analysis()
    assert use is not None
    return use.argument_size_in_bytes + use.output_size_in_bytes + use.temp_size_in_bytes
