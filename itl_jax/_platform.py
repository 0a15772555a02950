"""Which kind of device a program is being traced for."""

import jax


def on_cpu() -> bool:
    """Whether the default device is a CPU. `jit` traces anew when that device changes."""
    device = jax.default_device.value
    if device is None:
        return jax.default_backend() == "cpu"
    return getattr(device, "platform", device) == "cpu"
