import csv
import itertools

import numpy as np
import pytest

from jaxals import io


def read(path):
    with open(path, encoding="utf-8", newline="") as file:
        return list(csv.reader(file))


def test_a_row_for_each_point_seed_and_step(sweep, tmp_path):
    result = sweep()
    values = np.asarray(result.values)
    expected = [
        [rho, seed, 2 * k, values[i, seed, k]]
        for (i, rho), seed, k in itertools.product(enumerate([0.5, 2]), range(3), range(4))
    ]
    np.testing.assert_array_equal(np.column_stack(list(io.table(result).values())), expected)
    io.write_csv(tmp_path / "out.csv", result)
    header, *rows = read(tmp_path / "out.csv")
    assert header == ["rho", "seed", "step", "value"]
    np.testing.assert_array_equal(np.array(rows, float), expected)


def test_moments_give_a_row_for_each_point_and_step(sweep):
    columns, values = io.table(sweep(keep="moments")), np.asarray(sweep().values)
    assert list(columns) == ["rho", "step", "value.mean", "value.variance", "value.stderr"]
    np.testing.assert_allclose(columns["value.mean"], values.mean(1).ravel())
    np.testing.assert_allclose(columns["value.stderr"], values.std(1, ddof=1).ravel() / 3**0.5)


def test_names_of_nested_vector_complex_and_clashing_records(sweep):
    result = sweep()
    v = np.asarray(result.values)
    values = {"rho": v, "x": np.stack([v, -v], -1), "z": (1j * v,)}
    columns = io.table(result.replace(values=values))
    assert list(columns)[3:] == ["value.rho", "x[0]", "x[1]", "z[0].real", "z[0].imag"]
    np.testing.assert_array_equal(columns["x[1]"], -columns["z[0].imag"])
    assert set(columns["rho"]) == {0.5, 2}


def test_names_stay_text_and_numbers_stay_numbers(tmp_path):
    names = ["=1+1", "+a", "-a", " @a", "\ta", 'a,"b"\nc', "Größe $x_1$", -1.5, None]
    io.write_csv(tmp_path / "out.csv", {"=name": names, "n": -np.arange(9)})
    header, *rows = read(tmp_path / "out.csv")
    assert header == ["'=name", "n"]
    assert [row[0] for row in rows] == [f"'{n}" for n in names[:5]] + names[5:7] + ["-1.5", ""]
    assert rows[1][1] == "-1"


def test_dates_stay_dates(tmp_path):
    io.write_csv(tmp_path / "out.csv", {"day": np.array(["2026-12-20"], "datetime64[ns]")})
    assert read(tmp_path / "out.csv")[1][0].startswith("2026-12-20T00:00")


def test_a_failed_write_leaves_the_old_file(tmp_path):
    class Interrupting:
        def __str__(self):
            raise KeyboardInterrupt

    path = tmp_path / "out.csv"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt):
        io.write_csv(path, {"a": [1, Interrupting()]})
    with pytest.raises(ValueError, match="one length"):
        io.write_csv(path, {"a": [1], "b": [1, 2]})
    assert (path.read_text(), list(tmp_path.iterdir())) == ("old", [path])
