import re
import tracemalloc
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from jaxals import problems

GENERATORS = {
    "tall": partial(problems.gaussian, 9, 4),
    "wide": partial(problems.gaussian, 4, 9),
    "coherent": partial(problems.coherent, 9, 4),
    "spectrum": partial(problems.spectrum, 9, 4, [3, 1]),
    "positive_definite": partial(problems.positive_definite, 5),
    "planted": partial(problems.planted, [[1, 0], [0, 1], [1, 1]]),
    "trefethen": partial(problems.trefethen, 7),
    "bibd": partial(problems.bibd, 5, 3),
    "chessboard": partial(problems.chessboard, 3),
    "tomography": partial(problems.tomography, 8, 5),
    "kernel": partial(problems.kernel, 9),
    "named": partial(problems.named, "gaussian:9x4"),
}


def dense(A):
    return A.toarray() if sparse.issparse(A) else A


@pytest.mark.parametrize("name", GENERATORS)
def test_contract(name):
    generate = GENERATORS[name]
    A, b, x = double = generate()
    is_sparse = name in {"trefethen", "bibd", "chessboard", "tomography"}
    assert type(A) is (sparse.csr_array if is_sparse else np.ndarray)
    if name == "kernel":
        assert x is None
    else:
        assert_allclose(dense(A) @ x, b, atol=1e-13)
    assert np.array_equal(generate(seed=1).b, b) == (name == "tomography")

    with jax.enable_x64(False):
        default = generate()
    for single in (default, generate(dtype=np.float32)):
        for low, high in zip(single, double, strict=True):
            if high is not None:
                assert (low.dtype, high.dtype) == (np.float32, np.float64)
                assert_array_equal(dense(low), dense(high).astype(np.float32))


def test_gaussian_moments():
    A = problems.gaussian(400, 100).A
    assert_allclose([A.mean(), A.var(), np.mean(A**4) / 3], [0, 1, 1], atol=0.04)


@pytest.mark.parametrize("coherence", [0, 0.5, 0.9, 1])
def test_coherence_is_the_cosine_between_rows(coherence):
    A = problems.coherent(60, 400, coherence=coherence).A
    A = A / np.linalg.norm(A, axis=1, keepdims=True)
    assert (A @ A.T)[np.triu_indices(60, 1)].mean() == pytest.approx(coherence, abs=0.01)


@pytest.mark.parametrize("shape", [(9, 4), (4, 9)])
def test_spectrum(shape):
    A = problems.spectrum(*shape, [1, 5, 0.01]).A
    assert A.shape == shape
    assert_allclose(np.linalg.svd(A, compute_uv=False), [5, 1, 0.01, 0], atol=1e-14)


def test_positive_definite():
    A = problems.positive_definite(5, condition=1e4).A
    assert_array_equal(A, A.T)
    assert_allclose(np.linalg.eigvalsh(A), [1e-4, 1e-3, 1e-2, 0.1, 1], rtol=1e-10)
    worst = problems.positive_definite(100, condition=8e5, dtype=np.float32).A
    assert np.linalg.eigvalsh(worst.astype(float))[0] == pytest.approx(1 / 8e5, rel=0.05)


@pytest.mark.parametrize("form", [np.array, sparse.coo_matrix, sparse.csr_array, sparse.lil_array])
@pytest.mark.parametrize(("unit", "dtype"), [(1, np.float32), (1j, np.complex64)])
def test_planted(form, unit, dtype):
    entries = np.array([[1, 0], [0, 2 * unit], [3, 4]])
    given = form(entries)
    A, b, x = problems.planted(given, dtype=np.float32)
    assert A.dtype == b.dtype == x.dtype == dtype
    assert type(A) is (np.ndarray if form is np.array else sparse.csr_array)
    assert given.dtype == entries.dtype
    assert_array_equal(dense(A), entries)
    assert_allclose(entries @ x, b, atol=1e-6)
    assert x.imag.any() == (unit == 1j)


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
def test_noise_has_the_norm_asked_for(dtype):
    clean = problems.gaussian(50, 5, dtype=dtype)
    A, b, x = problems.noisy(clean, 0.1)
    assert A is clean.A and x is clean.x and b.dtype == dtype
    assert np.linalg.norm(b - clean.b) / np.linalg.norm(clean.b) == pytest.approx(0.1, rel=1e-5)
    assert_array_equal(problems.noisy(clean, 0).b, clean.b)
    assert not np.array_equal(problems.noisy(clean, 0.1, seed=1).b, b)


def test_streams_of_one_seed_are_independent():
    clean = problems.gaussian(400, 400)
    noise = problems.noisy(clean, 1).b - clean.b
    own = np.random.default_rng(0).standard_normal(400)
    assert_allclose(np.corrcoef([clean.A[0], clean.x, noise, own]), np.eye(4), atol=0.2)


def test_collection_matrices_by_definition():
    assert_array_equal(dense(problems.trefethen(1).A), [[2]])
    assert_array_equal(dense(problems.trefethen(5).A)[0], [2, 1, 1, 0, 1])
    assert problems.trefethen(1000).A[999, 999] == 7919
    assert_array_equal(dense(problems.bibd(4, 2).A), np.eye(6))
    assert_array_equal(dense(problems.bibd(4, 3).A)[:, 1], [1, 0, 1, 0, 1, 0])
    assert_array_equal(dense(problems.chessboard(2).A), [[-1, 0, 0, 1], [0, -1, 1, 0]])


@pytest.mark.parametrize("name", ["Trefethen_20", "Trefethen_300"])
def test_trefethen_equals_the_collections(data, name):
    copy = scipy.io.mmread(data / "matrices" / f"{name}.mtx", spmatrix=False)
    assert_array_equal(dense(problems.named(name).A), dense(copy))


def test_bibd_equals_the_collections(data):
    copy = scipy.io.loadmat(data / "matrices" / "bibd_16_8.mat", spmatrix=False)["Problem"]["A"]
    assert_array_equal(dense(problems.bibd(16, 8).A), dense(copy.item()))


def test_chessboard_has_the_collections_singular_values(data):
    copy = dense(scipy.io.mmread(data / "matrices" / "ch8-8-b1.mtx", spmatrix=False))
    A = dense(problems.chessboard(8).A)
    assert A.shape == copy.shape
    assert_allclose(np.linalg.eigvalsh(A.T @ A), np.linalg.eigvalsh(copy.T @ copy), atol=1e-11)


def clipped_length(point, direction, corner):
    """Clip a line to the unit square with this lower left corner, one axis at a time."""
    enter, leave = -np.inf, np.inf
    for start, speed, low in zip(point, direction, corner, strict=True):
        if abs(speed) > 1e-12:
            first, last = sorted([(low - start) / speed, (low + 1 - start) / speed])
            enter, leave = max(enter, first), min(leave, last)
        elif not low < start < low + 1:
            return 0
    return max(leave - enter, 0)


@pytest.mark.parametrize(("height", "width", "angles"), [(4, 4, 12), (3, 5, 8), (3, 4, 7)])
def test_tomography_holds_exact_lengths(height, width, angles):
    image = np.arange(height * width).reshape(height, width)
    A, _, x = problems.tomography(image=image, angles=angles)
    rays = A.shape[0] // angles
    expected = np.zeros((angles, rays, height, width))
    for view, ray, row, column in np.ndindex(expected.shape):
        cos, sin = np.cos(np.pi * view / angles), np.sin(np.pi * view / angles)
        offset = ray - (rays - 1) / 2
        expected[view, ray, row, column] = clipped_length(
            (offset * cos, offset * sin), (-sin, cos), (column - width / 2, height / 2 - row - 1)
        )
    assert_allclose(dense(A), expected.reshape(A.shape), atol=1e-13)
    assert A.nnz == np.sum(expected > 1e-12)
    assert_array_equal(x, image.ravel())


def test_rays_along_edges_count_half_on_either_side():
    b = problems.tomography(image=[[1, 2], [3, 4]], angles=2, rays=3).b
    assert_array_equal(b.reshape(2, 3), [[2, 5, 3], [3.5, 5, 1.5]])


def test_every_view_sees_the_whole_phantom():
    _, b, x = problems.tomography()
    assert_array_equal(x, problems.phantom(48).ravel())
    assert_allclose(b.reshape(90, 68).sum(axis=1), x.sum(), rtol=0.05)


def test_phantom():
    image = problems.phantom(200)
    assert set(image.ravel()) == {0, 0.1, 0.2, 0.3, 0.4, 1}
    corner, skull, centre, upper, lower = image[[0, 10, 100, 65, 135], [0, 100, 100, 100, 100]]
    assert (corner, skull, centre, upper, lower) == (0, 1, 0.2, 0.3, 0.2)
    # The left ventricle is the longer, and both lean outwards at the top.
    assert_array_equal(image[[65, 65, 75, 125], [67, 132, 130, 130]], [0, 0.2, 0, 0.2])


def test_kernel_is_gaussian_on_points_of_a_cube():
    n = 400  # more than one block of rows
    A = problems.kernel(n, dimension=2, bandwidth=0.7, ridge=0.25).A
    assert_array_equal(A, A.T)
    assert_array_equal(np.diag(A), 1.25)
    squared_distances = -2 * 0.7**2 * np.log(A - 0.25 * np.eye(n))
    centring = np.eye(n) - 1 / n
    variances = np.linalg.eigvalsh(-centring @ squared_distances @ centring / (2 * n))
    assert_allclose(variances[:-2], 0, atol=1e-12)
    assert_allclose(variances[-2:], 1 / 3, rtol=0.15)


def test_kernel_target_is_smooth_plus_noise():
    A, smooth, _ = problems.kernel(300, dimension=2, noise=0)
    predicted = A[250:, :250] @ np.linalg.solve(A[:250, :250], smooth[:250])
    assert smooth.std() > 0.5
    assert_allclose(predicted, smooth[250:], atol=0.05)
    assert np.std(problems.kernel(300, dimension=2).b - smooth) == pytest.approx(0.1, rel=0.15)


def test_kernel_makes_no_large_temporary():
    problems.kernel(1)  # keeps the import of scipy.spatial out of the count
    tracemalloc.start()
    try:
        A = problems.kernel(2000, dtype=np.float32).A
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < A.nbytes + 3e6


def test_names():
    shapes = {
        "Trefethen_300": (300, 300),
        "bibd_16_8": (120, 12870),
        "ch8-8-b1": (1568, 64),
        "gaussian": (1000, 100),
        "coherent": (500, 50),
        "positive_definite": (100, 100),
        "tomography": (6120, 2304),
        "kernel": (500, 500),
    }
    assert set(shapes) == set(problems.NAMES)
    shapes |= {"coherent:3x7": (3, 7), "tomography:4x3": (18, 16), "tomography:4": (540, 16)}
    shapes |= {"kernel:6": (6, 6), "positive_definite:3": (3, 3), "trefethen_4": (4, 4)}
    assert {name: problems.named(name).A.shape for name in shapes} == shapes


@pytest.mark.parametrize(
    ("message", "names"),
    [
        ("Choose from", ["", "gauss", "gaussian:10", "gaussian:-1x2", "ch7-8-b1", "kernel:2x2"]),
        ("must be at", ["gaussian:0x5", "Trefethen_0", "bibd_3_5", "ch1-1-b1", "tomography:4x0"]),
        ("too large", ["gaussian:9999999x9999999", "bibd_99999999_50000000", "ch9999-9999-b1"]),
        ("too large", ["kernel:99999999", "tomography:999999", "positive_definite:9999999"]),
        ("too large", ["Trefethen_" + "9" * 400, "tomography:1x999999999999"]),
    ],
)
def test_bad_names(message, names):
    for name in names:
        with pytest.raises(ValueError, match=f"'{name}'.*{message}"):
            problems.named(name)


@pytest.mark.parametrize(
    ("error", "message", "call"),
    [
        (TypeError, "m must be an integer", lambda: problems.gaussian(2.5, 2)),
        (TypeError, "seed must be an integer", lambda: problems.bibd(3, 2, seed=None)),
        (TypeError, "dtype must", lambda: problems.gaussian(2, 2, dtype=int)),
        (ValueError, "coherence", lambda: problems.coherent(2, 2, coherence=1.5)),
        (ValueError, "singular_values.*shape", lambda: problems.spectrum(3, 2, [1, 1, 1])),
        (ValueError, "singular_values.*negative", lambda: problems.spectrum(3, 2, [1, -1])),
        (ValueError, r"condition must lie in \[1,", lambda: problems.positive_definite(3, 0.5)),
        (ValueError, "condition.*at most", lambda: problems.positive_definite(3, 1e17)),
        (ValueError, "A .* holds NaN", lambda: problems.planted(sparse.csr_array([[np.nan]]))),
        (ValueError, "A must be a matrix", lambda: problems.planted(np.ones((0, 3)))),
        (TypeError, "A must hold numbers", lambda: problems.planted("A.mtx")),
        (ValueError, "A overflows", lambda: problems.planted([[1e60]], dtype=np.float32)),
        (ValueError, "level", lambda: problems.noisy(problems.gaussian(2, 2), np.nan)),
        (TypeError, "problem must", lambda: problems.noisy(np.ones(3), 0.1)),
        (ValueError, "image must", lambda: problems.tomography(image=np.ones((2, 2, 3)))),
        (ValueError, "size is 3", lambda: problems.tomography(3, image=np.ones((2, 2)))),
        (ValueError, "bandwidth", lambda: problems.kernel(3, bandwidth=0)),
        (ValueError, "ridge", lambda: problems.kernel(3, ridge=-1)),
    ],
)
def test_bad_arguments(error, message, call):
    with pytest.raises(error, match=message):
        call()


def test_manual_example():
    page = (Path(__file__).parents[1] / "docs" / "problems.md").read_text()
    example = "".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL))
    names = {}
    exec(example, names)
    assert names["sinogram"].shape == (30, 24)
