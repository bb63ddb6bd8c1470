import gzip
import tarfile

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from jaxals import io

G = np.array([[1.0, 0, -2], [3, 4, 0], [0, -5, 6]])
Z = G + 1j * G**2
b = np.array([[7.0, 0], [0, -8], [9, 1]])


def cards(values, count=3, style="{:10.3E}"):
    """Fixed-width lines, in which a negative number touches the one before it."""
    values = np.ascontiguousarray(values).ravel()
    cells = [style.format(v) for v in (values.view(float) if values.dtype == complex else values)]
    return "".join("".join(cells[k : k + count]) + "\n" for k in range(0, len(cells), count))


def columns(A, values=True):
    A = scipy.sparse.csc_array(A)
    structure = cards(A.indptr + 1, 5, "{:1d}") + cards(A.indices + 1, 5, "{:1d}")
    return structure + (cards(A.data) if values else "")


def header(kind, *sizes, rhs="", values="(3E10.3)"):
    counts = "".join(f"{k:14}" for k in (9, 1, 1, 1, *[6] * bool(rhs)))
    formats = f"{'(5I1)':16}{'(5I1)':16}{values:20}{'(3E10.3)' * bool(rhs)}"
    line = f"{kind:14}" + "".join(f"{k:14}" for k in sizes)
    return f"{'A title, 1979':72}KEY\n{counts}\n{line}\n{formats}\n" + (rhs and f"{rhs}\n")


def assembled(kind, A, **options):
    return header(kind, *A.shape, np.count_nonzero(A), 0, **options) + columns(A, kind[0] != "p")


RUA = assembled("RUA", G)


@pytest.mark.parametrize(
    ("kind", "A"),
    [
        ("RUA", G),
        ("rra", G[:2]),
        ("rsa", G + G.T),
        ("rza", G - G.T),
        ("cua", Z),
        ("csa", Z + Z.T),
        ("cha", Z + Z.conj().T),
        ("cza", Z - Z.T),
        ("pua", 1.0 * (G != 0)),
        ("psa", 1.0 * (G @ G.T > 0)),
    ],
)
def test_assembled(write, read, notes, kind, A):
    text = assembled(kind, np.tril(A) if kind[1] in "shz" else A)
    assert read(write(text)) == (A.tolist(), None)
    assert not notes


def test_a_symmetric_file_that_stores_both_triangles(write, read, notes):
    assert read(write(assembled("rsa", G[:2, ::2])))[0] == G[:2, ::2].tolist()
    assert "both triangles" in notes[0]


@pytest.mark.parametrize("A", [np.float32([[2, -1], [-1, 2]]), -1e-100 * G**2, np.float32(-(G**2))])
def test_numbers_that_touch_in_the_short_fields_of_scipy(tmp_path, read, A):
    scipy.io.hb_write(tmp_path / "a.hb", scipy.sparse.csc_array(A))
    assert read(tmp_path / "a.hb")[0] == A.tolist()


@pytest.mark.parametrize("dtype", [float, int])
def test_what_scipy_writes(tmp_path, dtype):
    A = (1000 * scipy.sparse.random_array((30, 20), density=0.3, rng=0, format="csc")).astype(dtype)
    A.data[::2] *= -1
    scipy.io.hb_write(tmp_path / "a.hb", A)
    np.testing.assert_array_equal(io.load(tmp_path / "a.hb")[0].toarray(), A.toarray())


@pytest.mark.parametrize(
    ("form", "line", "expected"),
    [
        ("(1P,2D9.2)", " 1.50D 01-2.50D-01", [15, -0.25]),
        ("(1P2E9.2)", "     15.0  1.0E+00", [1.5, 1]),
        ("(2F4.1)", "1234-1.5    card 7", [123.4, -1.5]),
        ("(2(1X,ES8.1E2))", "  1.0E+02 -1.0E-02", [100, -0.01]),
        ("(2g9.2)", " 0.10-100-0.25+101", [1e-101, -2.5e100]),
        ("(2I3)", "100-25", [100, -25]),
        ("(1P,2E10.4)", " 1.5000+01-2.5000-01", [15, -0.25]),
        ("(1X,2E12.4)", "*-1.50000E+01+2.50000E+00", [-15, 2.5]),
        ("(2(E12.4,1X))", "-1.50000E+01|  2.5000E+00", [-15, 2.5]),
        ("(2(1X,F6.2))", "-100.25 200.25", [-100.25, 200.25]),
        ("(F3.1,2X,F4.2)", "123  1234", [12.3, 12.34]),
        ("(2X,1(F3.1))", "  123\n456", [12.3, 45.6]),
    ],
)
def test_fortran_formats(write, read, form, line, expected):
    text = header("rua", 2, 1, 2, values=form) + f"13\n12\n{line}\n"
    assert read(write(text))[0] == [[value] for value in expected]


@pytest.mark.parametrize(
    ("form", "line", "expected"),
    [
        ("(2E9.4)", "1.5000+01         ", [15, 0]),
        ("(2E9.4)", "         1.5000+01", [0, 15]),
        ("(2E9.4)", "         1.5000+01  0007", [0, 15]),
        ("(E9.4)", "         \n1.5000+01", [0, 15]),
    ],
)
def test_a_blank_field_is_zero_and_is_reported(write, read, notes, form, line, expected):
    text = header("rua", 2, 1, 2, values=form) + f"13\n\n12\n{line}\n"
    assert read(write(text))[0] == [[value] for value in expected]
    assert "blank values as 0" in notes[0]


@pytest.mark.parametrize("kind", ["rue", "rse", "che", "rze", "pse"])
def test_elements_are_summed(write, read, kind):
    A, parts, values = np.zeros((4, 4), complex), np.zeros(4, complex), []
    for k, variables in enumerate([[3, 0, 1], [1, 3]]):
        E = (Z if kind[0] == "c" else G)[k:, k:]
        E = {"u": E, "s": E + E.T, "h": E + E.conj().T, "z": E - E.T}[kind[1]]
        A[np.ix_(variables, variables)] += np.ones_like(E) if kind[0] == "p" else E
        parts[variables] += np.arange(len(E)) + 1 + 3 * k
        top = {"u": -9, "z": 1}.get(kind[1], 0)
        values += [E[i, j] for j in range(len(E)) for i in range(len(E)) if i - j >= top]
    values = [] if kind[0] == "p" else values
    text = header(kind, 4, 2, 5, len(values), rhs="M 1 0") + "146\n41224\n" + cards(values)
    text += cards(np.arange(1, 6, dtype=complex if kind[0] == "c" else float))
    assert read(write(text)) == ((A != 0 if kind[0] == "p" else A).tolist(), parts.tolist())


def test_right_hand_sides(write, read, notes):
    full = assembled("RUA", G, rhs="FGX 2 0") + cards(b.T) + cards(b.T + 1) + cards(b.T + 2)
    sparse = assembled("RUA", G, rhs="M   2 4") + columns(b)
    assert read(write(full)) == read(write(sparse)) == (G.tolist(), b.tolist())
    assert "guesses or solutions" in " ".join(notes)
    assert io.load_rhs(write(full)).tolist() == b.tolist()
    assert read(write(full), find_rhs=False)[1] is None
    assert read(write(assembled("cua", Z, rhs="F 1") + cards(Z[0])))[1] == Z[0].tolist()
    assert read(write(assembled("pua", G, rhs="F 2", values="") + cards(b.T)))[1] == b.tolist()


@pytest.mark.parametrize("per_line", [2, 3, 4])
@pytest.mark.parametrize("kind", ["FGX", "F X", "FG "])
@pytest.mark.parametrize("order", ["standard", "a vector a line", "iohb"])
def test_the_order_of_guesses_and_solutions(write, read, notes, order, kind, per_line):
    kinds = [(G @ b).T] + [b.T + 1] * ("G" in kind) + [b.T] * ("X" in kind)
    parts = {
        "standard": kinds,
        "a vector a line": np.concatenate(kinds),
        "iohb": np.stack(kinds, 1).reshape(-1, 3),
    }[order]
    text = assembled("RUA", G, rhs=f"{kind} 2 0").replace("(3E10.3)\n", f"({per_line}E10.3)\n")
    found = read(write(text + "".join(cards(part, per_line) for part in parts)))[1]
    assert ("order of its vectors is ambiguous" in notes[-1]) == ("X" not in kind)
    assert (found == (G @ b).tolist()) == ("X" in kind or order != "iohb")


def test_a_stray_blank_line_is_skipped(write, read):
    *above, last = RUA.splitlines()
    above[1] = above[1].replace("9", str(len(above) - 3))  # the true count of lines
    assert read(write("\n".join([*above, " " * 80, last])))[0] == G.tolist()


def test_right_hand_sides_without_the_extras_that_the_header_names(write, read):
    assert read(write(assembled("RUA", G, rhs="FGX 2 0") + cards(b.T)))[1] == b.tolist()


def test_as_the_collection_publishes_it(tmp_path, write, read):
    assert read(write(gzip.compress(RUA.replace("\n", "\r\n").encode("utf-16"))))[0] == G.tolist()
    scipy.io.mmwrite(tmp_path / "b.mtx", b)
    with tarfile.open(tmp_path / "g.tar.gz", "w:gz") as tar:
        tar.add(write(RUA), "g/g.rb")
        tar.add(tmp_path / "b.mtx", "g/g_b.mtx")
    assert read(tmp_path / "g.tar.gz") == (G.tolist(), b.tolist())
    write(f"b\nrhsrs CASE     r 3 2 4\n(5I1) (5I1) (3E10.3)\n{columns(b)}", "g_b.rb")
    assert read(write(RUA, "g.rb"), columns=[1]) == (G[:, :1].tolist(), b.tolist())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (RUA[: RUA.rindex("\n", 0, -1)], "3 of its 6 values.*cut off"),
        (RUA[:-11], "line 9: expected 3 values"),
        (RUA.replace("1357", "1537"), "pointers must rise"),
        (RUA.replace("12231", "12241"), "index 4 is none of 1 to 3"),
        (RUA.replace("4.000E+00", "      NaN"), "line 8: 'NaN'"),
        (RUA.replace("(3E10.3)", "(3A10)"), "line 4: .*'.3A10.'"),
        (RUA.replace("(3E10.3)", "(99999(99999E10.3))"), "line 4: expected a format"),
        (RUA.replace("RUA", "XUA"), "line 3: expected a Harwell-Boeing type"),
        (assembled("rsa", G[:2]), "square"),
        (header("rue", 2, 1, 2, 3) + "13\n12\n", "4 values, not 3"),
        (header("rre", 2, 1, 2, 3), "rectangular elements"),
        ("t\nevl   CASE     r 2 1\n(2F4.1)\n 1.0 2.0\n", "file of eigenvalues"),
        (header("rua", 2 * 10**8, 2 * 10**8, 1), "line 3: .*--max-bytes"),
    ],
    ids=range(13),
)
def test_damage(write, text, message):
    with pytest.raises(ValueError, match=f"a.txt.*{message}"):
        io.load(write(text))
