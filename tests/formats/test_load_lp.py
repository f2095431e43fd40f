import re

import pytest
from numpy import inf

from tests.formats.test_load_samples import (
    NEGATED,
    SAMPLES,
    assert_is_sample,
    assert_refused,
    edited,
    load,
)
from unrolled_qp import formats
from unrolled_qp.formats import limits

TEXT = SAMPLES["lp"]
QUADRATIC = "[ 4 X ^ 2 - 2 X * Y + 2 Y ^ 2 ] / 2"

SAME_PROBLEM = {
    "short headers": {"Minimize": "min", "Subject To": "s.t.", "Bounds": "bound"},
    "headers with colons": {"Minimize": "Minimise:", "Subject To": "such  that:"},
    "text beside headers": {"Minimize\n": "min", "Subject To\n": "st", "Bounds\n": "bounds"},
    "no labels": {"COST:": "", "CAP:": "", "SUM:": "", "NEED:": "", "BAND:": ""},
    "labels like headers": {"COST": "max", "CAP": "end", "SUM": "bounds", "NEED": "st"},
    "odd labels": {"CAP:": "1 :", "SUM:": "c[a-b,2]:\n"},
    "other comparisons": {"<= 1200": "=< 1200", ">= -1": "> -1", "= 0.5": "== 0.5"},
    "range downwards": {"2 <= Y - 3 W <= 5": "5 >= Y - 3 W >= 2"},
    "range with an open side": {"X + 2 Y <=": "-inf <= X + 2 Y <="},
    "constants in rows": {"X - Z = 0.5": "1 + X - Z = 1.5", "2 <= Y": "1 <= Y - 1", "<= 5": "<= 4"},
    "repeated terms": {"1.5 X": "X + .5 X + 1", "+ 7": "+ 6", "X + 2 Y <=": "X + Y + Y <="},
    "signs in a row": {"- 2 Y": "+ -2 Y", "X + 2 Y <=": "+X - - 2 Y <="},
    "stars": {"1.5 X": "1.5 * X", "4 X ^ 2": "4 * X * X"},
    "mirrored products": {"- 2 X * Y": "- X * Y - Y * X"},
    "two brackets": {QUADRATIC: "[ 4 X^2 ]/2 - [ 2 X*Y - 2 Y^2 ]/2 + [ ] / 2"},
    "infinite bounds": {"Z free": "-Infinity <= Z <= +INF", "-1 <= Y": "1e+100 >= Y >= -1"},
    "bounds in two lines": {"X <= 4": "X free\n X <= 4\n X >= 0", "W = 0.25": ".25 <= W <= .25"},
    "empty integer sections": {"End": "bin\ngen\nSemi-Continuous\nsos\nEnd"},
    "comments": {"Bounds": "\\* End *\\\nBounds \\ X <= 1", "End\n": "End\n\\ done"},
    "long line": {"+ 7": "+ 7" + " + 0 X" * (limits.MAX_LINE_LENGTH // 5)},
}


@pytest.mark.parametrize("form", SAME_PROBLEM)
def test_other_forms_of_the_same_problem(tmp_path, form):
    assert_is_sample(load(tmp_path, "lp", edited(TEXT, SAME_PROBLEM[form])))


@pytest.mark.parametrize(
    ("pattern", "replacement"),
    [
        pytest.param(r"(?<!Subject)(?<!Z) +", "", id="no spaces"),
        pytest.param(r" (?=[-+<>=\]/])", "\n", id="broken before operators"),
        pytest.param(r"(?<=[-+=\[*:]) ", "\n", id="broken after operators"),
        *(
            pytest.param(r"\bX\b", name, id=name)
            for name in ("x[-1,a]", "x(1,_2)", "_e1#0", "e1", "inflow", "a.b", "größe", "y")
        ),
        *((rf"\b{old}\b", new) for old in "XZ" for new in ("end", "bin", "st", "max", "free")),
    ],
)
def test_layouts_and_names(tmp_path, pattern, replacement):
    comment, text = TEXT.split("\n", 1)
    changed = re.sub(pattern, replacement, text)
    assert changed != text
    assert_is_sample(load(tmp_path, "lp", f"{comment}\n{changed}"))


def test_a_maximisation_keeps_its_sense_and_names(tmp_path):
    text = edited(TEXT, {"Minimize": "Maximize", "NEED:": ""})
    assert_is_sample(load(tmp_path, "lp", text), **NEGATED)
    _, is_maximised, names = formats.read(tmp_path / "problem.lp")
    assert (is_maximised, names) == (
        True,
        {"x": [*"XYZW"], "y": ["SUM"], "z": ["CAP", "R3", "BAND"]},
    )


def test_a_file_without_a_cost_or_rows(tmp_path):
    qp = load(tmp_path, "lp", "min\nst\n x >= 1\n empty: <= 2\nend")
    assert (qp.q.tolist(), qp.h_lower.tolist(), qp.h.tolist()) == ([0], [1, -inf], [inf, 2])
    qp = load(tmp_path, "lp", "min x\nend")
    assert (qp.q.tolist(), qp.G.shape, qp.lb.tolist(), qp.ub) == ([1], (0, 1), [0], None)


def test_a_variable_that_only_a_bound_names_may_be_misspelt(tmp_path):
    with pytest.warns(UserWarning, match=r"problem\.lp: line 10: 'x' has a bound but appears"):
        qp = load(tmp_path, "lp", edited(TEXT, {"X <= 4": "x <= 4"}))
    assert qp.ub.tolist() == [inf, inf, inf, 0.25, 4]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("End", "@Generals\n X\nEnd", "Generals: integer variables"),
        ("End", "@Binary X\nEnd", "integer variables"),
        ("Bounds", "@Integers\n X\nBounds", "integer variables"),
        ("End", "@semi-continuous\n X\nEnd", "semi-continuous"),
        ("End", "@SOS\n s: S1 :: X:1 Y:2\nEnd", "SOS: .*integer programming"),
        ("End", "@General Constraints\n g: X = ABS ( Y )\nEnd", "General Constraints: "),
        ("Bounds", "@Lazy Constraints\n X <= 1\nBounds", "Lazy Constraints: "),
        ("X - Z", "@X + [ Z ^ 2 ]", "quadratic constraints"),
        ("X - Z", "@X * Z", "quadratic constraints"),
        ("X - Z = 0.5", "@X = 1 -> Z <= 1", "indicator constraints"),
        ("Minimize\n", "Minimize multi-objectives\n@", "several objectives"),
        ("Minimize", "@Minimzie", "expected Minimize or Maximize"),
        ("Subject To", "@Subjekt To", "expected .* or Subject To"),
        ("Bounds", "@Maximize\n X\nBounds", "out of place"),
        ("Bounds", "@Bounds:", "could start a section or name a row"),
        ("Bounds\n", "Bonds\n@", "found 'X'"),
        ("End", "End\n@ X <= 1", "follows End"),
        ("0.25\nEnd", "@0.25", "without End"),
        ("] / 2", "@]", "expected '/'"),
        ("] / 2", "@] / 4", "expected '2'"),
        ("4 X ^ 2", "@4 X ^ 3", "expected '2'"),
        ("4 X ^ 2", "@4 X", r"expected '\^'"),
        ("1.5 X", "@1.5 X ^ 2", "Write the quadratic terms as"),
        ("1.5 X", "@1e999 X", "infinite"),
        ("X - Z", "@X - inf Z", "infinite"),
        ("X - Z", "@X - Z + inf", "infinite"),
        ("X - Z", "@X Z", "found 'Z'"),
        ("X - Z = 0.5", "@X = Z", "variables on the left"),
        ("X - Z = 0.5", "@X = 0.5 + Z", "variables on its left"),
        ("X - Z = 0.5", "@0.5 = X - Z", "variables on the left"),
        ("2 <= Y - 3 W <= 5", "@2 <= Y - 3 W >= 5", "do not make a range"),
        ("2 <= Y - 3 W <= 5", "@6 <= Y - 3 W <= 5", "row 'BAND' has the bounds 6.0 and 5.0"),
        ("1200.0", "@1,200", "expected the end of the line"),
        ("X <= 4", "@X <= -4", "negative upper bound"),
        ("X <= 4", "@5 <= X <= 4", "variable 'X' has the bounds"),
        ("X <= 4", "X <= 4\n@ X <= 3", "gives 3 where line 10 gave 4"),
        ("X <= 4", "@X + Y <= 4", "found '\\+'"),
        *(
            ("1.5 X", f"@{term}", "does not look like a name")
            for term in ("1,5X", "2(X + Y)", "X/2", "X;", "nan", "X\u2212Y", "X\xb2")
        ),
    ],
)
def test_faults_name_their_line(tmp_path, old, new, cause):
    assert_refused(tmp_path, "lp", edited(TEXT, {old: new}), cause)
