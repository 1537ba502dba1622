"""Which device does a piece of work: the one that the user names, or else by its size."""

from contextlib import AbstractContextManager, nullcontext, suppress
from typing import Any

import jax

# Subjects that one step of a fit works on side by side. With fewer, an accelerator's time goes into
# starting its kernels: see `make bench-gpu`.
WIDE = 100_000

Address = tuple[str, int]  # A platform and an id, which unlike a device can go to another process.


def accelerators() -> list[Any]:
    return [device for device in jax.local_devices() if device.platform != "cpu"]


def _hosts() -> list[Any]:
    """JAX may have been told to use no CPU."""
    with suppress(RuntimeError):
        return [each for each in jax.local_devices(backend="cpu") if each not in accelerators()]
    return accelerators()


def devices_for(width: int) -> list[Any]:
    """For steps that each work on so many things side by side."""
    if (chosen := jax.config.jax_default_device) is not None:
        return jax.local_devices(backend=chosen) if isinstance(chosen, str) else [chosen]
    return (width >= WIDE and accelerators()) or _hosts()


def placed(width: int) -> AbstractContextManager[Any]:
    """Within it, all work goes to the first of those."""
    return jax.default_device(devices_for(width)[0]) if accelerators() else nullcontext()


def chosen_address() -> Address | str | None:
    """Of what `jax.default_device` names."""
    chosen = jax.config.jax_default_device
    return chosen if chosen is None or isinstance(chosen, str) else (chosen.platform, chosen.id)


def at_address(address: Address | str | None) -> AbstractContextManager[Any]:
    """A worker that lacks that device uses another of its kind, or else chooses for itself."""
    if address is None:
        return nullcontext()
    platform, number = (address, None) if isinstance(address, str) else address
    with suppress(RuntimeError):
        local = jax.local_devices(backend=platform)
        return jax.default_device(
            next(
                (each for each in local if each.id == number),
                address if number is None else local[0],
            )
        )
    return nullcontext()
