"""A model gets the same table however its file was saved, or else says what is in doubt."""

import io
import pickle
import re
import warnings

import numpy as np
import pandas as pd
import pytest

import linresp
from linresp import Model
from linresp.errors import AccuracyWarning, InputError
from linresp.reproduction.study.receipts import model_digest

LIST = [1.5, 2.25, 0.75, 3.5]
MATRIX = [[0.1, 0.2, 0.3], [0.4, 0.5, 0.6], [0.7, 0.8, 0.9]]
SERIES = pd.Series(LIST)
ATOMS = pd.DataFrame({"charge": [-1, 1, -1, 1], "mass": LIST}, index=["Na", "Cl", "K", "Br"])
NUMBERED = pd.DataFrame(MATRIX)
NAMED = pd.DataFrame(MATRIX, index=list("abc"), columns=list("abc"))
MARGINS = NAMED.assign(Total=NAMED.sum(axis=1)).T.assign(Total=lambda t: t.sum(axis=1)).T
DUMP = (
    "ITEM: TIMESTEP\n0\nITEM: NUMBER OF ATOMS\n4\nITEM: BOX BOUNDS pp pp pp\n"
    + "0.0 10.0\n" * 3
    + "ITEM: ATOMS id mass\n"
)


def saved(values, **options):
    np.savetxt(text := io.StringIO(), values, **options)
    return text.getvalue()


def renamed(*labels):
    return pd.DataFrame(MATRIX, index=labels, columns=labels)


# name: the text, and perhaps the column
LISTS = {
    "pandas": SERIES.to_csv(),
    "pandas, a name and no index": SERIES.rename("m").to_csv(index=False),
    "pandas, no header": SERIES.to_csv(header=False),
    "pandas, a named index": SERIES.rename_axis("site").to_csv(),
    "pandas, labels": SERIES.set_axis(ATOMS.index).to_csv(),
    "pandas, dates": SERIES.set_axis(pd.date_range("2021", periods=4)).to_csv(),
    "pandas, a row": SERIES.to_frame().T.to_csv(index=False),
    "pandas, German": SERIES.to_csv(sep=";", decimal=","),
    "pandas, printed": str(SERIES),
    "pandas, by name": (ATOMS.to_csv(), "mass"),
    "pandas, by number": (ATOMS.to_csv(), 2),
    "pandas, aligned": (ATOMS.to_string(), "mass"),
    "savetxt": saved(LIST),
    "savetxt, a header": (saved(ATOMS, header="charge mass", footer="end"), "mass"),
    "savetxt, units": (saved(ATOMS, header="q (e) m (kg)"), "m"),
    "savetxt, commas": (saved(ATOMS, header="charge, mass", delimiter=","), "mass"),
    "savetxt, an index": saved(list(enumerate(LIST))),
    "R": '"x"\n"1" 1.5\n"2" 2.25\n"3" 0.75\n"4" 3.5\n',
    "R, by name": ('"q" "m"\n"1" 1 1.5\n"2" 1 2.25\n"3" 1 0.75\n"4" 1 3.5\n', "m"),
    "R, some rows": '"x"\n"3" 1.5\n"7" 2.25\n"8" 0.75\n"12" 3.5\n',
    "R, csv2": '"";"x"\n"1";1,5\n"2";2,25\n"3";0,75\n"4";3,5\n',
    "site numbers": "site,mass\n1,1.5\n2,2.25\n3,0.75\n4,3.5\n",
    "years as names": ("site,2020,2021\nA,1.0,1.5\nB,2.0,2.25\nC,4.0,0.75\nD,1.0,3.5\n", 2021),
    "notes": "1.5  # the light one, at 300 K\n2.25\n0.75 ! 3\n3.5  % the last\n",
    "remarks": "mass,remark\n1.5,light\n2.25,\n0.75,\n3.5,see 2\n",
    "a title": "Run 7, 300 K\n\nmass\n1.5\n2.25\n0.75\n3.5\n",
    "a title that starts with a number": "300 K run\nmass\n1.5\n2.25\n0.75\n3.5\n",
    "units": "mass\n(1e-3 kg)\n1.5\n2.25\n0.75\n3.5\n",
    "units, by name": ("q;m\ne;kg\n1;1,5\n1;2,25\n1;0,75\n1;3,5\n", "m"),
    "a footer": "mass\n1.5\n2.25\n0.75\n3.5\n\nSource: survey of 2021\n",
    "a total": "name,mass\nA,1.5\nB,2.25\nC,0.75\nD,3.5\nTotal,8\n",
    "a total and an index": "Nr;Masse\n1;1,5\n2;2,25\n3;0,75\n4;3,5\n;\nSumme;8\n",
    "Excel, German": "Masse\r\n1,5\r\n2,25\r\n0,75\r\n3,5\r\n",
    "Excel, German remarks": "1,5;leicht\n2,25;\n0,75;\n3,5;\n",
    "Excel, off the corner": ",,\n,Masses,\n,1.5,\n,2.25,\n,0.75,\n,3.5,\n",
    "Grace": ('# a tool\n@ title "Mass"\n@TYPE xy\n0 1.5\n1 2.25\n2 0.75\n3 3.5\n&\n', 1),
    "gnuplot": ("\n# Curve 0\n# x y type\n 0  1.5  i\n .1 2.25 i\n .2 .75 i\n .3 3.5 i\n\n", "y"),
    "Fortran": "  0.15D+01\n  0.225D+01\n  0.75D+00\n  0.35D+01\n",
    "LAMMPS log": (
        "Per MPI rank memory = 3.1 Mbytes\n Step Temp\n 0 1.5\n 50 2.25\n 100 0.75\n 150 3.5\n"
        "Loop time of 0.5 on 1 procs for 150 steps\n",
        "Temp",
    ),
    "Markdown": ("| a | m |\n|---|--:|\n| A | 1.5 |\n| B | 2.25 |\n| C | .75 |\n| D | 3.5 |", "m"),
    "a gap in another column": ("q,m\n,1.5\n1,2.25\nNA,0.75\n2,3.5\n", "m"),
    "gaps in another column": ("q,m\n1,1.5\n1,2.25\n,0.75\n,3.5\n", "m"),
}
MATRICES = {
    "pandas": NUMBERED.to_csv(),
    "pandas, no index": NUMBERED.to_csv(index=False),
    "pandas, no header": NUMBERED.to_csv(header=False),
    "pandas, a named index": NUMBERED.rename_axis("i").to_csv(),
    "pandas, tabs": NUMBERED.to_csv(sep="\t"),
    "pandas, printed": NUMBERED.to_string(),
    "pandas, from 1": renamed(1, 2, 3).to_csv(),
    "pandas, any numbers": renamed(101, 205, 310).to_csv(),
    "pandas, any numbers and a named index": renamed(101, 205, 310).rename_axis("i").to_csv(),
    "pandas, names": NAMED.to_csv(),
    "pandas, margins": MARGINS.to_csv(),
    "pandas, saved twice": pd.read_csv(io.StringIO(NUMBERED.to_csv())).to_csv(),
    "savetxt": saved(MATRIX, header="3 by 3"),
    "R": '"V1" "V2" "V3"\n"1" 0.1 0.2 0.3\n"2" 0.4 0.5 0.6\n"3" 0.7 0.8 0.9\n',
    "R, printed": "     [,1] [,2] [,3]\n[1,] .1 .2 .3\n[2,] .4 .5 .6\n[3,] .7 .8 .9\n",
    "MATLAB": saved(MATRIX, fmt="%16.7e", delimiter=""),
    "tabs that align": "\t0.1\t\t0.2\t0.3\n\t0.4\t\t0.5\t0.6\n\t0.7\t\t0.8\t0.9\n",
}
FORMS = {f"list, {name}": (LIST, form) for name, form in LISTS.items()} | {
    f"matrix, {name}": (MATRIX, form) for name, form in MATRICES.items()
}


def model(table, shape, style="arrays", **keys):
    index, loops = (
        ("i", "for i in range(N)"),
        ("i, j", "for i in range(N) for j in range(N)"),
    )[len(shape) - 1]
    total = f"sum(1/m[{index}] {loops})"
    state, drift = {
        "arrays": ({"x": "N"}, {"x[i]": "m[i] - x[i]" if len(shape) == 1 else f"{total} - x[i]"}),
        "sums": ("x", f"{total} - x"),
        "constants": ("x", f"m{[0] * len(shape)} + m{[n - 1 for n in shape]} - x"),
    }[style]
    given = {"sizes": {"N": shape[0]}, "parameters": {"m": table}, "drift": drift}
    given |= {"forcings": {"f": {"x": 1}}, "observables": {"one": 1}}
    return Model(state=state, diffusion=1, **given | keys)


@pytest.fixture
def read(tmp_path):
    """The model of a text, and its warnings."""

    def read(form, *arguments, **keys):
        text, *column = (form,) if isinstance(form, str) else form
        (path := tmp_path / "m.csv").write_bytes(text.encode())
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always", AccuracyWarning)
            table = dict(zip(("file", "column"), (path, *column), strict=False))
            found = model(table, *arguments, **keys)
        return found, " ".join(str(warning.message) for warning in said)

    return read


@pytest.mark.parametrize("style", ["arrays", "sums", "constants"])
@pytest.mark.parametrize("name", FORMS)
def test_loops_tell_data_from_the_rest_and_constants_never_misread_in_silence(read, name, style):
    truth, form = FORMS[name]
    found, said = read(form, np.shape(truth), style)
    if style != "constants" or not said:
        assert (found.parameters["m"].tolist(), said) == (truth, "")


@pytest.mark.parametrize("style", ["arrays", "constants"])
@pytest.mark.parametrize("truth", [[0, 1.5, 2.25], [1, 2, 3], [[0, 1], [1, 0]], [[1, 2], [2, 4]]])
def test_data_that_looks_like_a_header_or_a_total_stays_data(read, truth, style):
    if style == "arrays" and np.ndim(truth) == 2:
        truth = (np.array(truth) + 1).tolist()
    found, said = read(saved(truth, fmt="%g", delimiter=","), np.shape(truth), style)
    assert (found.parameters["m"].tolist(), said) == (truth, "")


REFUSED = {
    "rows are in the order a, b, c, but the columns in the order b, a, c": (
        NAMED[list("bac")].to_csv(),
        (3, 3),
    ),
    "order 0, 1, 2, but the columns in the order 1, 0, 2": (NUMBERED[[1, 0, 2]].to_csv(), (3, 3)),
    "order 2, 1, 0, but the columns in": (NUMBERED[::-1].rename_axis("i").to_csv(), (3, 3)),
    "the columns in the order c, a, b": (MARGINS[[*"cab", "Total"]].to_csv(), (3, 3)),
    "line 3, column 1: the cell is empty": ('mass\n1.5\n""\n0.75\n3.5\n1\n', (4,)),
    "line 2, column 1: 'NA' is not": ("mass\nNA\n1.5\n0.75\n3.5\n1\n", (4,)),
    "line 2, column 2: the cell is empty": ("site,m\nA,\nB,1.5\nC,2\n", (2,)),
    "line 2, column 1: 'unknown' is not": ("1\nunknown\n2\n", (2,)),
    "line 1 has 2 cells, but others have 3": (("1 3\n4 5 6\n7 8 9\n", 1), (3,)),
    "line 1, column 2: the cell is empty": (("1\t\t3\n4\t5\t6\n7\t8\t9\n", 1), (3,)),
    "both without its first column of numbers, an index (5, 25, 5) and with decimal commas": (
        "1,5\n2,25\n3,5\n",
        (3,),
    ),
    "both without the header in line 1 (1, 2, 3) and without line 4": (
        "0\n1\n2\n3\n",
        (3,),
    ),
    "has 2 columns of numbers, but the model reads a list": (ATOMS.to_csv(), (4,)),
    "has no column 'mas'; did you mean 'mass'?": ((ATOMS.to_csv(), "mas"), (4,)),
    "has several columns named 'm'": (("m,m\n1,2\n3,4\n", "m"), (2,)),
    "has 4 entries, but the model reads only the first 3": (saved(LIST), (3,)),
    "3 entries, but the model reads only the first 2": ("mass\n0\n1.5\n2\n", (2,)),
    "2 entries, but the model reads only the first 1": (saved([0, 1.5]), (1,)),
    "line 2, column 1: '#N/D' is not": ("1.5\n#N/D\n2\n", (2,)),
    "line 1, column 2: '-' is not": ("1.5,-,2\n", (2,)),
    "only the first 2; remove the rest": ("   1.0e+03 *\n\n 1.5\n 2\n", (2,)),
    "has no column 'm'": (("site,m\n1,\n2,\n", "m"), (2,)),
    "that table has 4 entries": (saved(LIST), (5,)),
    # Settings above, a count or a shape first, LAMMPS' heads, a wrapped list, gnuplot's axes.
    "line 4, column 2: 'mass' is not": ("T,300\nrun,7\n\nname,mass\nA,1.5\nB,2\nC,3\nD,4\n", (4,)),
    "has 5 entries, but the model reads only the first 4": ("4\n" + saved(LIST), (4,)),
    "line 1 has 2 cells, but others have 3.": ("3 3\n" + saved(MATRIX), (3, 3)),
    "line 9 has 4 cells": ((DUMP + "1 1.5\n2 2.25\n3 0.75\n4 3.5\n", "mass"), (4,)),
    "line 1 has 3 cells": (("1000 2 200\n1 0.1 100 1.5\n2 0.3 100 2.25\n", 3), (2,)),
    "line 2 has 1 cell": ("1.5 2.25 0.75\n3.5\n", (4,)),
    "has 3 × 3 entries": ("2 1 2\n1 .1 .2\n2 .4 .5\n", (2, 2)),
    # With spaces, a last row that lacks its value, and a header of numbers that lacks its corner.
    "line 3 has 1 cell": ("A 1.5\nB 2\nEND\n", (2,)),
    "line 1 has 2 cells": (" 1 2\n0 .1 .2\n1 .4 .5\n", (2, 2)),
    # A column that ends two rows early.
    "line 4, column 2: the cell is empty": (("m,k\n1,2.5\n1,3\n1,\n1,\n", "k"), (2,)),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals(read, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read(*REFUSED[message])


WARNED = {
    "has 4 entries, but the model reads only the first 3": (saved(LIST), (3,), "constants"),
    "can also be read without the header in line 1 (1.5,": ("0\n1.5\n2\n4\n", (3,), "constants"),
    "last row may be totals": ("A,1.5\nB,2\nTotal,3.5\n", (3,)),
    "line 2 is empty": ("1.5\n\n2\n3\n", (3,)),
    "a value may be missing there": (("m,k\n1,2.5\n1,3\n1,\n", "k"), (2,)),
    "numbered in another order": (("id mass\n2 1.5\n1 2.25\n3 0.75\n", "mass"), (3,)),
    "may separate two columns": ("1,5\n2,25\n0,75\n", (3,)),
    "though another has that name": ((NUMBERED.to_csv(), 1), (3,)),
    "the header has more cells than the data": ("site,m\n1,\n2,\n", (2,)),
    "so a value may be missing": ("name,a,b,c\nA,1.5,2,\n", (2,)),
    "may be decimal marks": ("Run 7\n\nname m\nA 1,5\nB -0,75\nC 2,5\n", (3,)),
    "its commas may be decimal": ("Weights, final\n\nA 0,23\nB 5,9\n", (2,)),
    "may hold the thousands": ("1 234,5\n2 345,5\n", (2,)),
    "can also be read with decimal commas": ("My table\nname 0\nA 0,23\nB 5,9\nC 0,37\n", (3,)),
}


@pytest.mark.parametrize("message", WARNED)
def test_warnings(read, message):
    assert message in read(*WARNED[message])[1]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SERIES.to_csv(index=False), "one too long"),
        (SERIES.to_csv(index=False, sep=";", decimal=","), "one too long"),
        ("My table\nname 0\nA 1.5\nB 2.25\nC 0.75\nD 3.5\n", "one too long"),
        (saved([*LIST, 8]), "looks like a total"),
    ],
)
def test_a_number_that_may_be_an_entry_is_left_out_with_a_warning(read, text, message):
    found, said = read(text, (4,))
    assert found.parameters["m"].tolist() == LIST
    assert message in said


def test_a_data_frame_in_two_orders_is_refused_too():
    with pytest.raises(InputError, match="columns in the order b, a, c"):
        model(NAMED[list("bac")], (3, 3))


def test_entries_that_a_condition_skips_are_not_read(read):
    drift = {"x[i]": "where(i < N - 1, m[i], 0) - x[i]"}
    assert "without the header" in read(SERIES.to_csv(index=False), (5,), drift=drift)[1]


def test_a_range_that_the_table_itself_gives_does_not_confirm_its_shape(read):
    text, observables = SERIES.to_csv(index=False), {"share[i]": "m[i]*x"}
    assert "without the header" in read(text, (4,), "sums", drift="-x", observables=observables)[1]


@pytest.mark.filterwarnings("ignore:.*one too long")
@pytest.mark.parametrize("text", [SERIES.to_csv(index=False), LISTS["site numbers"]])
def test_an_entry_is_set_or_varied_in_the_reading_that_fits(read, text):
    found, _ = read(text, (4,), forcings={"f": {"parameter": "m[N-1]"}})
    assert found.varied_value("f") == 3.5
    assert found.with_parameters({"m[0]": 9}).parameters["m"].tolist() == [9, *LIST[1:]]


def test_new_sizes_pick_again_without_the_file(read, tmp_path):
    found, _ = read(SERIES.to_csv(index=False), (4,))
    (tmp_path / "m.csv").unlink()
    longer = pickle.loads(pickle.dumps(found)).with_parameters(N=5)
    assert longer.parameters["m"].tolist() == [0, *LIST]


def test_a_column_of_an_array_file(tmp_path):
    np.save(path := tmp_path / "m.npy", ATOMS)
    assert model({"file": path, "column": 1}, (4,)).parameters["m"].tolist() == LIST


FILE = """
sizes: {N: 4}
state: {x: N}
parameters: {m: {file: atoms.csv, column: charge}}
drift: {x: m - x}
diffusion: 1
forcings: {f: {x: 1}}
observables: {first: "x[0]"}
"""


def test_a_size_that_is_set_does_not_turn_data_into_a_header_in_silence(tmp_path):
    (path := tmp_path / "model.yaml").write_text(FILE.replace("charge", "0"))
    (tmp_path / "atoms.csv").write_text("0\n1.5\n2.25\n0.75\n")
    with pytest.warns(AccuracyWarning, match="one too long"):
        linresp.load_model(path, {"N": "3"})


@pytest.mark.filterwarnings("error")
def test_a_file_that_is_set_may_be_in_the_working_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (folder := tmp_path / "models").mkdir()
    (path := folder / "model.yaml").write_text(FILE)
    ATOMS.to_csv(folder / "atoms.csv")
    digests = {model_digest(path, {})}
    (3 * ATOMS).to_csv(folder / "atoms.csv")
    digests.add(model_digest(path, {}))
    change = {"m": "{file: other.csv, column: mass}"}
    for factor in (2, 1):
        (factor * ATOMS).to_csv("other.csv")
        digests.add(model_digest(path, change))
    assert len(digests) == 4
    first = linresp.load_model(path)
    for found in (linresp.load_model(path, change), first.with_parameters(change)):
        assert found.parameters["m"].tolist() == LIST

    (2 * ATOMS).to_csv(folder / "other.csv")
    both = re.escape(f"{folder / 'other.csv'}, in the model's folder, is read, and not {tmp_path}")
    with pytest.warns(AccuracyWarning, match=both):
        assert first.with_parameters(change).parameters["m"][0] == 3
    monkeypatch.chdir(folder)
    assert linresp.load_model(path, change).parameters["m"][0] == 3
