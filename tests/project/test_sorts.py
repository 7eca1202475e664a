"""NumPy's default sort breaks ties by the CPU's instruction set, and pandas uses it too."""

import ast

from support import ROOT

# The last of these has no stable kind at all.
ORDERINGS = {"argsort", "sort_values", "sort_index", "argpartition"}


def unstable_lines(source):
    return [
        call.lineno
        for call in ast.walk(ast.parse(source))
        if isinstance(call, ast.Call)
        and ast.unparse(call.func).rpartition(".")[2] in ORDERINGS
        and "kind='stable'" not in map(ast.unparse, call.keywords)
    ]


def test_an_unstable_sort_is_found():
    lines = ["np.argsort(a)", "a.argsort(kind='stable')", "f().sort_values('x', kind='quicksort')"]
    assert unstable_lines("\n".join(lines)) == [1, 3]


def test_every_sort_that_picks_points_or_rows_is_stable():
    places = [
        f"{path.relative_to(ROOT)}:{line}"
        for path in sorted((ROOT / "src").rglob("*.py"))
        for line in unstable_lines(path.read_text("utf-8"))
    ]
    assert places == []
