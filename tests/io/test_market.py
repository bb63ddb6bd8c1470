import numpy as np
import pytest
import scipy.io
import scipy.sparse

from jaxals import io
from jaxals.io import _market

BANNER = "%%MatrixMarket matrix "
REAL = BANNER + "coordinate real general\n"
CLEAN = REAL + "% café\n2 2 2\n1 1 1.5\n2 1 -2\n"


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", " \t\n\n")),
        *(CLEAN.replace("1.5", v) for v in ("0.15D+01", "+1.5", "15e-1", "1.5 % note")),
        CLEAN.upper(),
        CLEAN.lower(),
        CLEAN.rstrip(),
        CLEAN.rstrip() + " ",
        CLEAN.replace("2 1 -2", "2.0e+00 1.0e+00 \u22122"),
        REAL + "2 2 3\n1 1 1\n2 1 -2\n1 1 .5\n",
    ],
)
def test_spellings(write, read, content):
    assert read(write(content, "A.MTX")) == ([[1.5, 0], [-2, 0]], None)


@pytest.mark.parametrize("ending", ["\n", "\r"], ids=["scipy", "careful"])
@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("matrix array real general/2 2/1/2/3/4", [[1, 3], [2, 4]]),
        ("matrix array integer symmetric/2 2/1/2/3", [[1, 2], [2, 3]]),
        ("matrix array real skew-symmetric/2 2/5", [[0, -5], [5, 0]]),
        ("matrix array complex hermitian/2 2/1 0/2 1/3 0", [[1, 2 - 1j], [2 + 1j, 3]]),
        ("matrix coordinate complex symmetric/2 2 1/2 1 0 1", [[0, 1j], [1j, 0]]),
        ("matrix coordinate pattern symmetric/2 2 2/1 1/1 2", [[1, 1], [1, 0]]),
        ("matrix coordinate integer skew-symmetric/2 2 1/2 1 3", [[0, -3], [3, 0]]),
        ("matrix coordinate real general/1 2 0", [[0, 0]]),
        ("vector array real general/2/1/2", [[1], [2]]),
        ("vector coordinate real general/2 2/2 1/2 3", [[0], [4]]),
    ],
)
def test_forms(write, read, text, expected, ending):
    assert read(write(f"%%MatrixMarket {text}/".replace("/", ending)))[0] == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (REAL + "3 3 3\n1 1 1\n", "line 2: .*promises 3 entries.* has 1"),
        (REAL + "3 3 1\n1 1 1\n2 2 2\n", "promises 1 entries.* has 2"),
        (BANNER + "array real symmetric\n2 2\n1\n2\n", "promises 3 entries.* has 2"),
        (REAL + "2 2 1\n3 1 1\n", "line 3: row index 3 is outside 1 to 2"),
        (REAL + "2 2 1\n1 0 1\n", "line 3: column index 0"),
        (REAL + "2 2 1\n1 1.5 1\n", "line 3: a column index"),
        (REAL + "2 2 1\n1 1 1 7\n", "line 3: .*3 numbers, found 4"),
        (REAL + "2 2 1\n1 1 1,5\n", "line 3: .*--decimal ,"),
        *(
            (REAL + f"2 2 1\n1 1 {value}\n", "line 3: .* not a finite real")
            for value in ("nan", "1e999", "1.2.3", "1e", "1_0", "1-2", "5%", "0x10", ".")
        ),
        *((REAL + f"2 2 1\n2 1 {rest}", "line 3") for rest in ("nan 1", "INF1", "inf 1\n")),
        (REAL + "2 2 1\n2 1 nan\x001\n", "zero bytes"),
        (BANNER + "array integer general\n1 1\n1.5\n", "line 3: .*not an integer"),
        (BANNER + "coordinate real symmetric\n2 2 2\n2 1 1\n1 2 1\n", "line 4: .*one triangle"),
        (BANNER + "array real symmetric\n2 3\n", "square"),
        (BANNER + "array reel general\n", "line 1: 'reel'"),
        (REAL + "9 9 999999999999\n", "line 2: .*--max-bytes"),
        (REAL + "999999999999 9 0\n", "line 2: .*--max-bytes"),
        ("2 2 1\n1 1 1\n", "line 1: expected a banner"),
    ],
)
def test_damage(write, text, message):
    with pytest.raises(ValueError, match=f"a.mtx.*{message}"):
        io.load(write(text, "a.mtx"))


@pytest.mark.parametrize("blank", ["", "\n", " \t\n", "\r\n"])
def test_edge_values_equal_pythons(write, read, blank):
    values = ["1.", "-.5", "1.e2", "007", "1e-400", "5e-324", "1E+308", "0." + "3" * 200, "9" * 30]
    for value in values:
        path = write(f"{BANNER}array real general\n2 1\n{blank}{value}\n{blank}2\n{blank}")
        assert read(path)[0] == [[float(value)], [2]]
    assert read(write(f"{BANNER}array integer general\n1 1\n{10**30}\n"))[0] == [[1e30]]


def test_the_least_integer_is_mirrored(write, read):
    path = write(f"{BANNER}coordinate integer skew-symmetric\n2 2 1\n2 1 {-(2**63)}\n")
    assert read(path)[0] == [[0, 2**63], [-(2**63), 0]]


def test_decimal_comma(write, read):
    assert read(write(REAL + "1 1 1\n1 1 1,5\n"), decimal=",")[0] == [[1.5]]


@pytest.mark.parametrize("ending", [b"\n", b"\r\n"])
@pytest.mark.parametrize("scale", [1.0, 1e-30, 1 - 2j])
def test_a_clean_file_takes_the_fast_path(tmp_path, monkeypatch, scale, ending):
    monkeypatch.setattr(_market, "_read_carefully", None)
    A = scale * scipy.sparse.random_array((200, 150), density=0.05, rng=np.random.default_rng(0))
    path = tmp_path / "a.mtx"
    scipy.io.mmwrite(path, A)
    path.write_bytes(path.read_bytes().replace(b"\n", ending))
    np.testing.assert_array_equal(io.load(path)[0].toarray(), A.toarray())


def test_an_odd_number_is_noticed_on_any_line(write, read, monkeypatch):
    monkeypatch.setattr(_market, "_LONGEST", 50)
    for odd in range(40):
        lines = "".join(f"1 1 {'1D1' if k == odd else '1'}\n" for k in range(40))
        assert read(write(REAL + "1 1 40\n" + lines.rstrip()))[0] == [[49]]


@pytest.mark.parametrize("name", [".gz", "a.bz2", "a.mtx"])
@pytest.mark.parametrize("end", ["", " ", "\n"])
def test_any_name_and_any_end_of_a_plain_file(write, read, name, end):
    assert read(write(REAL + "1 1 1\n1 1 2" + end, name))[0] == [[2]]


def test_rhs_beside_the_matrix(write, read, notes):
    path = write(CLEAN, "a.mtx")
    write(BANNER + "array real general\n2 2\n1\n2\n3\n4\n", "a_b.MTX")
    assert read(path)[1] == [[1, 3], [2, 4]]
    assert "a_b.MTX" in notes[-1]
    write(BANNER + "array real general\n3 1\n1\n2\n3\n", "a_b.MTX")
    with pytest.raises(ValueError, match=r"b has 3 rows but A has 2.*--no-find-rhs"):
        read(path)
    assert read(path, find_rhs=False)[1] is None
