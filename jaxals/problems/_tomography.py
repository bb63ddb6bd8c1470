"""Parallel-beam tomography and the Shepp-Logan phantom."""

import math

import numpy as np
from numpy.typing import ArrayLike, DTypeLike
from scipy import sparse

from jaxals._tools.checks import integer
from jaxals.problems._arguments import Seed, finite, inexact, require_memory, stream
from jaxals.problems._problem import Problem, with_solution

# Shepp and Logan's ellipses with Toft's higher contrast: grey level in tenths (so that levels
# cancel exactly), half-width, half-height, centre across, centre up, tilt in degrees.
_ELLIPSES = (
    (10, 0.69, 0.92, 0.0, 0.0, 0),
    (-8, 0.6624, 0.874, 0.0, -0.0184, 0),
    (-2, 0.11, 0.31, 0.22, 0.0, -18),
    (-2, 0.16, 0.41, -0.22, 0.0, 18),
    (1, 0.21, 0.25, 0.0, 0.35, 0),
    (1, 0.046, 0.046, 0.0, 0.1, 0),
    (1, 0.046, 0.046, 0.0, -0.1, 0),
    (1, 0.046, 0.023, -0.08, -0.605, 0),
    (1, 0.023, 0.023, 0.0, -0.606, 0),
    (1, 0.023, 0.046, 0.06, -0.605, 0),
)

# A ray through a pixel's corner must not get a length made of rounding error: a solver would
# divide that row's noise by it.
_ROUNDING = 1e-9


def phantom(size: int, *, dtype: DTypeLike | None = None) -> np.ndarray:
    """The high-contrast Shepp-Logan head, sampled at the pixels' centres.

    Returns:
        Shape (size, size), with values in [0, 1] and row 0 at the top.
    """
    size = integer("size", size)
    require_memory(f"size = {size}", 64 * size * size)
    points = _centres(size, size) * 2 / size
    tenths = np.zeros(size * size)
    for level, width, height, across, up, tilt in _ELLIPSES:
        local = (points - complex(across, up)) * np.exp(-1j * np.deg2rad(tilt))
        tenths += level * (np.hypot(local.real / width, local.imag / height) <= 1)
    return (tenths / 10).reshape(size, size).astype(inexact(dtype))


def tomography(
    size: int | None = None,
    angles: int = 90,
    *,
    rays: int | None = None,
    image: ArrayLike | None = None,
    seed: Seed = 0,
    dtype: DTypeLike | None = None,
) -> Problem:
    """A parallel-beam scan: A_ij is the exact length of ray i inside pixel j, a unit square.

    A is sparse, of shape (angles * rays, pixels), x is `image.ravel()`, and
    `b.reshape(angles, rays)` is the sinogram. A ray that misses the image is a zero row, and one
    that runs along an edge counts half on either side.

    Args:
        size: Side of the image: 48 by default, or taken from `image`.
        angles: Number of views, evenly spaced over 180 degrees. The first has vertical rays,
            numbered from the left, and the views turn anticlockwise.
        rays: Rays in a view, one pixel apart and centred. By default they cover the diagonal.
        image: Any real 2-D array, square or not. By default `phantom(size)`.
        seed: Has no effect, as nothing is random here; `noisy` adds noise.
        dtype: Of the result, by default JAX's default float.
    """
    angles, dtype = integer("angles", angles), inexact(dtype)
    stream(seed, "matrix")  # checks the seed
    if image is None:
        height = width = integer("size", 48 if size is None else size)
    else:
        image = finite("image", image)
        if image.ndim != 2 or image.size == 0:
            raise ValueError(f"image must be 2-D and not empty, found shape {image.shape}.")
        if size is not None and image.shape != (integer("size", size),) * 2:
            raise ValueError(f"size is {size} but image has shape {image.shape}. Leave size out.")
        height, width = image.shape
    if rays is None:
        rays = math.isqrt(height**2 + width**2) + 1
        rays += (rays - width) % 2  # vertical rays then pass through the pixels' centres
    rays = integer("rays", rays)
    arguments = f"size = {height} x {width}, angles = {angles}, rays = {rays}"
    require_memory(arguments, angles * (16 * rays + 1000), entries=angles * height * width)

    centres = _centres(height, width)
    views = [_view(centres, math.pi * view / angles, rays) for view in range(angles)]
    x = phantom(width, dtype=float) if image is None else np.asarray(image)
    return with_solution(sparse.vstack(views, format="csr"), x.flatten(), dtype)


def _centres(height: int, width: int) -> np.ndarray:
    """The pixels' centres, row by row, as points of the complex plane around the origin."""
    across, up = np.arange(width) - (width - 1) / 2, (height - 1) / 2 - np.arange(height)
    return (across + 1j * up[:, None]).ravel()


def _view(centres: np.ndarray, angle: float, rays: int) -> sparse.csr_array:
    """The rows of one view, whose rays have the normal (cos angle, sin angle)."""
    position = (centres * np.exp(-1j * angle)).real + (rays - 1) / 2
    # A pixel's shadow is under two rays wide, so only the ray on either side can meet it.
    ray = np.floor(position).astype(np.int32) + np.array([[0], [1]], np.int32)
    pixel = np.broadcast_to(np.arange(centres.size, dtype=np.int32), ray.shape)
    length = _chord(np.abs(ray - position), angle)
    hit = (length > _ROUNDING) & (ray >= 0) & (ray < rays)
    return sparse.csr_array((length[hit], (ray[hit], pixel[hit])), shape=(rays, centres.size))


def _chord(distance: np.ndarray, angle: float) -> np.ndarray:
    """Length inside a unit square of a line that passes at `distance` from its centre."""
    small, large = sorted((abs(math.cos(angle)), abs(math.sin(angle))))
    if small < _ROUNDING:
        return np.heaviside(np.round(0.5 - distance, 9), 0.5)
    return np.clip(0.5 + (large / 2 - distance) / small, 0, 1) / large
