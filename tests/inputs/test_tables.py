"""A data file gives the same numbers however it was saved, or else says what is wrong."""

import re

import numpy as np
import pandas as pd
import pytest

from linresp.errors import InputError
from linresp.inputs import tables
from linresp.inputs.tables import read_table

MATRIX = [[1.5, -2], [0.25, 3000], [4, 5]]
CLEAN = "1.5,-2\n0.25,3e3\n4,5\n"
SAME = {
    "clean": CLEAN.encode(),
    "mark and CRLF": CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "decimal commas": b"1,5;-2\n0,25;3e3\n4;5\n",
    "decimal commas and spaces": b"1,5 -2\n0,25 3e3\n4 5\n",
    "quoted decimal commas": b'"1,5",-2\n"0,25",3e3\n4,5\n',
    "aligned, with a comment": b"# weights\n  1.5   -2\n 0.25  3e3\n    4    5\n\n\n",
    "title, header and labels": b"Weights\nfrom,a,b\nx,1.5,-2\ny,0.25,3e3\nz,4,5\n,,\n",
    "a code page in the header": "größe,µ\n".encode("cp1252") + CLEAN.encode(),
    "a typographic minus": CLEAN.replace("-", "−").encode(),
    "trailing separators": CLEAN.replace("\n", ",\n").encode(),
    "a column of remarks": CLEAN.replace("\n", ",checked\n").encode(),
    "pandas": pd.DataFrame(MATRIX).to_csv().encode(),
    "R": b'"","V1","V2"\n"1",1.5,-2\n"2",0.25,3000\n"3",4,5\n',
}


def first_reading(path):
    return read_table(path)[0][0].numbers.tolist()


@pytest.mark.parametrize("form", SAME)
def test_the_same_numbers(tmp_path, form):
    (path := tmp_path / "w.csv").write_bytes(SAME[form])
    assert first_reading(path) == MATRIX


@pytest.mark.parametrize("text", ["1\n2.5\n", "1, 2.5", "mass\n1\n2.5", "a 1\nb 2.5", "1;2,5"])
def test_a_row_or_a_column_is_a_list(tmp_path, text):
    (path := tmp_path / "m.txt").write_text(text)
    assert first_reading(path) == [1, 2.5]


REFUSED = {
    "line 2, column 2: '4x' is not a finite number": "1,2\n3,4x\n",
    "line 1, column 1: '1.o' is not a finite number": "1.o\n2\n",
    "line 1, column 1: 'NaN' is not a finite number": "NaN\n2\n",
    "line 2, column 1: '#DIV/0!' is not a finite number": "1\n#DIV/0!\n2\n",
    "line 2, column 2: 'ca. 1.5' is not a finite number": "site,mass\nA,ca. 1.5\nB,2\n",
    "line 2, column 1: 'x' is not a finite number": "3,2\nx,4\n",
    "line 2, column 2: the cell is empty": "1,2,3\n4,,6\n",
    "line 2 has 1 cell, but others have 2": "1 5\n2\n3 5\n",
    "line 1: the comma in '1,234' may be a decimal mark or separate thousands": "1,234\t5\n",
    "line 2: the comma in '2,5' may be": "3;2\n1.234;2,5\n",
    "holds no numbers": "a,b\n\n",
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals(tmp_path, message):
    (path := tmp_path / "w.csv").write_text(REFUSED[message])
    with pytest.raises(InputError, match=rf"w\.csv.*{re.escape(message)}"):
        read_table(path)


def test_an_array_file_is_read_but_never_unpickled(tmp_path):
    np.save(path := tmp_path / "w.npy", np.asfortranarray(MATRIX, dtype=">f4"))
    assert first_reading(path) == MATRIX
    np.save(path, np.array([{}, 1], dtype=object))
    with pytest.raises(InputError, match=r"not a complete \.npy file of plain numbers"):
        read_table(path)


def test_a_table_past_the_limit_is_refused_before_its_cells_are_read(tmp_path, monkeypatch):
    monkeypatch.setattr(tables, "MAX_TABLE_ENTRIES", 5)
    (path := tmp_path / "w.csv").write_text("1,2,3,4\n" + "1,oops,3,4\n")
    with pytest.raises(InputError, match="over 5 entries"):
        read_table(path)
