"""Settings for a program that owns its process."""

import os

import jax

from jaxals._tools import checks

# Before JAX 0.12, XLA runs a loop as many kernels unless it counts as small.
_OPTIONS = "--xla_backend_extra_options="
_ONE_KERNEL = "xla_cpu_small_while_loop_byte_threshold"


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def configure(*, x64: bool = True, devices: int | None = None) -> None:
    """Sets up JAX for jaxals. Call it first, before anything computes with JAX.

    It turns on float64, asks for full precision in matrix products, lets XLA compile a loop as one
    CPU kernel, and splits the CPU into devices so that `sweep` uses every core. Importing jaxals
    does none of this. If JAX has already started, it sets what it still can and warns of the rest.

    Args:
        x64: Whether to enable 64-bit types.
        devices: The number of CPU devices. None is one for each core, unless a number is set.
    """
    jax.config.update("jax_enable_x64", x64)
    jax.config.update("jax_default_matmul_precision", "highest")
    flags, present = os.environ.get("XLA_FLAGS", ""), jax.config.values["jax_num_cpu_devices"]
    if devices is not None:
        devices = checks.integer("devices", devices)
    elif present > 0 or "xla_force_host_platform_device_count" in flags:
        devices = present
    else:
        devices = cores()
    try:
        jax.config.update("jax_num_cpu_devices", devices)
    except RuntimeError:
        checks.warn(
            "JAX has already started, so its CPU devices and compiler flags stay as they are and "
            "runs may be slower; call jaxals.configure() before any computation"
        )
        return
    if jax.__version_info__ < (0, 12) and _ONE_KERNEL not in flags:
        option = f"{_OPTIONS}{_ONE_KERNEL}=1000000000"
        merged = flags.replace(_OPTIONS, f"{option},") if _OPTIONS in flags else f"{flags} {option}"
        os.environ["XLA_FLAGS"] = merged.strip()
