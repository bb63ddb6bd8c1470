"""Settings for a program that owns its process."""

import os
from pathlib import Path

import jax

from jaxals._backend.versions import LOOPS_NEED_HELP
from jaxals._tools import checks
from jaxals._tools.cache import keep_until_exit

# Before JAX 0.12, XLA runs a loop as many kernels unless it counts as small.
_OPTIONS = "--xla_backend_extra_options="
_ONE_KERNEL = "xla_cpu_small_while_loop_byte_threshold"

_in_force: tuple[int, bool] | None = None  # what the last call before JAX started asked for


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def configure(
    *, x64: bool = True, devices: int | None = None, fuse_loops: bool = True, cache: bool = False
) -> None:
    """Sets up JAX for jaxals. Call it first, before anything computes with JAX.

    It turns on float64, asks for full precision in matrix products, lets XLA compile a loop as one
    CPU kernel, and splits the CPU into devices so that `sweep` uses every core. Importing jaxals
    does none of this. If JAX has already started, it sets what it still can and warns of the rest.

    Args:
        x64: Whether to enable 64-bit types.
        devices: The number of CPU devices. None is one for each core, unless a number is set.
        fuse_loops: Whether JAX before 0.12 compiles each loop of the process as one kernel. That
            makes runs 2 to 4 times faster, but can slow down your own loops of convolutions.
        cache: Whether to keep compiled programs on disk for later processes, in the private,
            bounded folder that the command line uses.
    """
    global _in_force
    if cache:
        keep_until_exit()
    jax.config.update("jax_enable_x64", x64)
    jax.config.update("jax_default_matmul_precision", "highest")
    flags, present = _xla_flags(), jax.config.values["jax_num_cpu_devices"]
    if devices is not None:
        devices = checks.integer("devices", devices)
    elif present > 0 or "xla_force_host_platform_device_count" in flags:
        devices = present
    else:
        devices = cores()
    if _has_started():
        if _in_force != (devices, fuse_loops):
            checks.warn(
                "JAX has already started, so its CPU devices and compiler flags stay as they are "
                "and runs may be slower; call jaxals.configure() before any computation"
            )
        return
    jax.config.update("jax_num_cpu_devices", devices)
    _in_force = devices, fuse_loops
    if fuse_loops and LOOPS_NEED_HELP and _ONE_KERNEL not in flags:
        option = f"{_OPTIONS}{_ONE_KERNEL}=1000000000"
        merged = flags.replace(_OPTIONS, f"{option},") if _OPTIONS in flags else f"{flags} {option}"
        os.environ["XLA_FLAGS"] = merged.strip()


def _xla_flags() -> str:
    """The flags in XLA_FLAGS. XLA takes a value that does not start with a dash as a file name."""
    value = os.environ.get("XLA_FLAGS", "")
    if not value.strip() or value.lstrip().startswith("-"):
        return value
    try:
        return Path(value).read_text()
    except OSError as error:
        raise ValueError(
            f"XLA_FLAGS must hold flags or name a file of them, but {value!r} cannot be read"
        ) from error


def _has_started() -> bool:
    """JAX has no public test for this, but once started it refuses a new number of devices."""
    present = jax.config.values["jax_num_cpu_devices"]
    try:
        jax.config.update("jax_num_cpu_devices", max(present, 0) + 1)
    except RuntimeError:
        return True
    jax.config.update("jax_num_cpu_devices", present)
    return False
