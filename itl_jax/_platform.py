"""Which kind of device a program is being traced for."""

import contextlib
from typing import Any

import jax


def on_cpu() -> bool:
    """Whether the default device is a CPU. `jit` traces anew when that device changes."""
    device = jax.default_device.value
    if device is None:
        return jax.default_backend() == "cpu"
    return getattr(device, "platform", device) == "cpu"


def tracing_for(*places: Any) -> contextlib.AbstractContextManager[Any]:
    """Makes `on_cpu` tell of these devices, or of those that these arrays are committed to."""
    for place in places:
        if isinstance(place, jax.Array) and not isinstance(place, jax.core.Tracer):
            place = next(iter(place.sharding.addressable_devices)) if place.committed else None
        if isinstance(place, jax.Device) and (place.platform == "cpu") != on_cpu():
            return jax.default_device(place)
    return contextlib.nullcontext()
