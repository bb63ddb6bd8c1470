"""What differs between the supported versions of JAX, and its interfaces that may move."""

import jax
from jax.experimental.compilation_cache.compilation_cache import reset_cache  # noqa: F401
from jax.extend.random import threefry_2x32  # noqa: F401

# Before JAX 0.12, XLA runs a loop on the CPU as many small kernels, unless a flag says otherwise
# and the loop holds no scatter.
LOOPS_NEED_HELP = jax.__version_info__ < (0, 12)


def can_divide_keys(generator: object) -> bool:
    """Whether keys of this generator can be divided over several devices."""
    return "philox" not in str(generator) or jax.__version_info__ >= (0, 12)


def is_whole_cache_entry(content: bytes) -> bool:
    """Whether a file of JAX's compilation cache can be unpacked, as one cut short cannot.

    JAX packs it with zlib or Zstandard, whichever it finds, and each has errors of its own. If a
    later JAX moves this private function, no entry is kept, which costs only time.
    """
    try:
        from jax._src.compilation_cache import decompress_executable

        return bool(decompress_executable(content))
    except Exception:
        return False
