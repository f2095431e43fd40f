import re

import numpy as np
import pytest
from numpy import inf

from tests.formats.test_load_samples import (
    EXPECTED,
    NEGATED,
    SAMPLES,
    assert_is_sample,
    assert_refused,
    edited,
    load,
)

FIXED = SAMPLES["qps"]
FREE = re.sub(" +", " ", FIXED)
TRIANGLE = "QUADOBJ\n X X 4.0\n X Y -1.0\n Y Y 2.0\n"
FULL = " X X 4.0\n X Y -1.0\n Y X -1.0\n Y Y 2.0\n"

SAME_PROBLEM = {
    "no name": {"NAME SAMPLE\n": ""},
    "minimise": {"ROWS\n": "OBJSENSE\n MIN\nROWS\n"},
    "sense before the name": {"NAME": "OBJSENSE\n MIN\nNAME"},
    "sense against a comment": {"NAME": "*SENSE:Maximize\nOBJSENSE MIN\nNAME"},
    "further N row": {" L CAP": " N MORE\n L CAP", " X SUM 1.0": " X SUM 1.0 MORE 9"},
    "objective last": {" N COST\n": "", "COLUMNS\n": " N COST\nCOLUMNS\n"},
    "objname": {"ROWS\n": "OBJNAME\n COST\nROWS\n N OTHER\n", " X SUM 1.0": " X SUM 1 OTHER 9"},
    "one-line objname": {"ROWS\n": "OBJNAME COST\nROWS\n N OTHER\n"},
    "range on the objective": {"RNG BAND 3.0": "RNG BAND 3.0 COST 1"},
    "column in two places": {" X SUM 1.0\n": "", "RHS\n": " X SUM 1.0\nRHS\n"},
    "three pairs": {"CAP 1.0\n X SUM": "CAP 1.0 SUM"},
    "zero entry": {" W BAND -3.0": " W BAND -3.0 CAP 0"},
    "set named like a row": {"RNG BAND": "CAP BAND"},
    "alternative sets": {
        "RANGES\n": " RHS2 CAP 1 NEED 3\nRANGES\n",
        "BOUNDS\n": " RNG2 BAND 1\nBOUNDS\n",
        "QUADOBJ\n": " UP BND2 X 1\n UP BND2 Y 1\nQUADOBJ\n",
    },
    "repeated bound": {" FR BND Z": " FR BND Z\n MI BND Z\n UP BND X 4"},
    "number on a free bound": {" FR BND Z": " FR BND Z 0.0"},
    "infinite bounds": {" FR BND Z": " LO BND Z -1e30\n UP BND Z +Infinity"},
    "exponent without a letter": {"1200.0": "1.2+003"},
    "comments": {"ROWS": "ROWS $ all", " L CAP": " L CAP $ a b\n $ c\n*d", "SUM 1.0": "SUM 1 $e 2"},
    "no integers between markers": {"RHS\n": " M 'MARKER' 'INTORG'\n M 'MARKER' 'INTEND'\nRHS\n"},
    "lower triangle": {" X Y -1.0": " Y X -1.0"},
    "qmatrix": {TRIANGLE: "QMATRIX\n" + FULL},
    "qsection of a triangle": {"QUADOBJ": "QSECTION COST"},
    "qsection in full": {TRIANGLE: "QSECTION\n" + FULL},
    "triangle after endata": {"QUADOBJ": "ENDATA\nNAME SAMPLE\nQUADOBJ"},
    "full after endata": {TRIANGLE: "ENDATA\nNAME SAMPLE\nQUADOBJ\n" + FULL},
    "text after endata": {"ENDATA\n": "ENDATA\nThe end.\n"},
}


@pytest.mark.parametrize("form", SAME_PROBLEM)
def test_other_forms_of_the_same_problem(tmp_path, form):
    assert_is_sample(load(tmp_path, "mps", edited(FREE, SAME_PROBLEM[form])))


@pytest.mark.parametrize(
    ("text", "pattern", "replacement"),
    [
        pytest.param(FREE, r"(?m)^ ", "", id="no indent"),
        pytest.param(FREE, r"(?m)^(?!\*)", "  ", id="all indented"),
        pytest.param(FREE, r" (RHS|RNG|BND) ", " ", id="free nameless sets"),
        pytest.param(FIXED, r" (RHS|RNG|BND) ", "     ", id="fixed nameless sets"),
        pytest.param(FIXED, r"X(?= {9}SUM)|RHS(?= {7}BAND)", lambda m: " " * len(m[0]), id="ditto"),
        pytest.param(FREE, r"\b(X|CAP)\b", r"\1_of_a_long[name,1]", id="long names"),
        pytest.param(FREE, r"\bY\b", "x", id="names that differ in case"),
        pytest.param(FREE, r"\b(X|CAP)\b", r"$\1", id="names with a dollar"),
        pytest.param(FREE, r"\bX\b", "RHS", id="a column named like a section"),
        pytest.param(FIXED, r"(?<= )(X|RHS|BND)  ", r"\1 1", id="spaces in names"),
        pytest.param(FIXED, r"NEED|BAND", lambda m: m[0][0] + " $1", id="spaces in row names"),
        pytest.param(FIXED, r"(?m)^.+", lambda m: m[0].ljust(72) + "SAMPLE01", id="card numbers"),
        pytest.param(FIXED, r"(?m)^(    W.*| FR.*)", r"\1   $ a note 1", id="fixed comments"),
    ],
)
def test_layouts_and_names(tmp_path, text, pattern, replacement):
    changed = re.sub(pattern, replacement, text)
    assert changed != text
    assert_is_sample(load(tmp_path, "mps", changed))


@pytest.mark.parametrize(
    "sense", ["OBJSENSE\n    MAX", "OBJSENSE MAXIMIZE", "objsense\nmax", "*SENSE:Maximize"]
)
def test_a_maximisation_minimises_the_negated_cost(tmp_path, sense):
    assert_is_sample(load(tmp_path, "mps", edited(FREE, {"ROWS": f"{sense}\nROWS"})), **NEGATED)


def test_columns_that_only_later_sections_name_come_last(tmp_path):
    text = "ROWS\n N C\nCOLUMNS\n X C 1\nBOUNDS\n UP B Y 2\nQUADOBJ\n Z Z 3\n Y Y 4\nENDATA"
    qp = load(tmp_path, "mps", text)
    assert (qp.ub.tolist(), np.diag(qp.P).tolist()) == ([inf, 2, inf], [0, 4, 3])


def test_a_column_that_only_a_bound_names_may_be_misspelt(tmp_path):
    with pytest.warns(UserWarning, match=r"problem\.mps: line 23: 'x' has a bound but appears"):
        qp = load(tmp_path, "mps", edited(FREE, {"UP BND X": "UP BND x"}))
    assert qp.ub.tolist() == [inf, inf, inf, 0.25, 4]


def test_a_file_without_a_cost_or_rows(tmp_path):
    qp = load(tmp_path, "mps", "ROWS\n G R\nCOLUMNS\n X R 1\nENDATA")
    assert (qp.q.tolist(), qp.P.values.size, qp.h_lower.tolist()) == ([0], 0, [0])
    qp = load(tmp_path, "mps", "ROWS\n N C\nCOLUMNS\n X C 1\nENDATA")
    assert (qp.q.tolist(), qp.G.shape, qp.A.shape, qp.ub) == ([1], (0, 1), (0, 1), None)


@pytest.mark.parametrize(
    ("kind", "span", "lower", "upper"),
    [
        ("G", -3, 2, 5),
        ("L", 3, -1, 2),
        ("L", -3, -1, 2),
        ("E", 3, 2, 5),
        ("E", -3, -1, 2),
        ("E", -1e30, -inf, 2),
        ("G", 1e30, 2, inf),
    ],
)
def test_ranges(tmp_path, kind, span, lower, upper):
    text = edited(FREE, {" G BAND": f" {kind} BAND", "RNG BAND 3.0": f"RNG BAND {span}"})
    assert_is_sample(load(tmp_path, "mps", text), h_lower=[-inf, -1, lower], h=[1200, inf, upper])


def test_a_range_of_zero_makes_an_equality(tmp_path):
    qp, G = load(tmp_path, "mps", edited(FREE, {"RNG BAND 3.0": "RNG BAND 0"})), EXPECTED["G"]
    A = np.vstack([EXPECTED["A"], G[2]])
    assert_is_sample(qp, G=G[:2], h_lower=[-inf, -1], h=[1200, inf], A=A, b=[0.5, 2])


@pytest.mark.parametrize(
    ("bounds", "lower", "upper"),
    [
        (["MI B X"], -inf, inf),
        (["PL B X"], 0, inf),
        (["MI B X", "UP B X 3"], -inf, 3),
        (["UP B X 3", "MI B X"], -inf, 3),
        (["LO B X 1", "PL B X"], 1, inf),
        (["FR B X", "UP B X 3"], -inf, 3),
        (["UP B X 0"], 0, 0),
        (["UP B X -2"], -inf, -2),
        (["UP B X -2", "LO B X -5"], -5, -2),
        (["LO B X -5", "UP B X -2"], -5, -2),
        (["FX B X -2"], -2, -2),
    ],
)
def test_bounds(tmp_path, bounds, lower, upper):
    text = edited(FREE, {"UP BND X 4.0": "\n ".join(bounds).replace(" B ", " BND ")})
    qp = load(tmp_path, "mps", text)
    assert_is_sample(qp, lb=[lower, -1, -inf, 0.25], ub=[upper, inf, inf, 0.25])


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (" W BAND", " M 'MARKER' 'INTORG'\n@ W BAND", "'W' follows the marker INTORG: integer"),
        (" W BAND", "@ S1 'MARKER' 'SOSORG'\n W BAND", "marker 'SOSORG'"),
        (" FR BND Z", "@ BV BND Z", "integer variables"),
        (" FR BND Z", "@ LI BND Z 1", "integer variables"),
        (" FR BND Z", "@ UI BND Z 1", "integer variables"),
        (" FR BND Z", "@ SC BND Z 1", "semi-continuous"),
        ("ENDATA", "@QCMATRIX CAP\n X X 1\nENDATA", "quadratic constraints"),
        ("ENDATA", "@QSECTION CAP\n X X 1\nENDATA", "quadratic constraints"),
        ("ENDATA", "@SOS\n S1 SET\nENDATA", "integer programming"),
        ("ENDATA", "@INDICATORS\n IF CAP X 1\nENDATA", "integer programming"),
        ("ENDATA", "@CSECTION K 0 QUAD\nENDATA", "cones"),
        ("ENDATA", "ENDATA\n@BOUNDS\n UP BND Y 1\nENDATA", "BOUNDS follows ENDATA"),
        ("ENDATA", "@QMATRIX\nENDATA", "repeats the section"),
        (" Y Y 2.0\nENDATA", "@ Y Y 2.0", "without ENDATA"),
        ("RANGES", "@RANGE", "unknown section 'RANGE'"),
        ("ROWS", "OBJSENSE\n@ BEST\nROWS", "not a sense"),
        ("ROWS", "@OBJSENSE\nROWS", "OBJSENSE has no value"),
        ("ROWS", "OBJSENSE MAX\n@ MIN\nROWS", "second value"),
        ("ROWS", "@OBJNAME CAP\nROWS", "not a row of type N"),
        (" L CAP", "@ K CAP", "not a type of row"),
        (" L CAP", " L CAP\n@ G CAP", "declared twice"),
        (" X SUM 1.0", "@ X sum 1.0", "unknown row 'sum'"),
        (" X SUM 1.0", "@ X SUM", "missing"),
        (" X SUM 1.0", "@ X", "missing"),
        (" X SUM 1.0", "@ X SUM 1,5", "'1,5' is not a number"),
        (" X SUM 1.0", "@ X SUM 1_0", "not a number"),
        (" X SUM 1.0", "@ X SUM nan", "not a number"),
        (" X SUM 1.0", "@ X SUM 1e999", "infinite"),
        (" X SUM 1.0", "@ X CAP 1.0", "repeats an entry of line 10"),
        (" RHS BAND 2.0", "@ RHS CAP 2.0", "gives 2 where line 17 gave 1200"),
        (" RHS BAND 2.0", "@ RHS2 BAND 2.0", "could add to set 'RHS'"),
        (" RHS BAND 2.0", "@ BAND 2.0", "only some lines"),
        (" RHS SUM 0.5", "@ RHS SUM 1e30", "row 'SUM' has the bounds"),
        (" RHS COST -7.0", "@ RHS COST inf", "constant is infinite"),
        (" FR BND Z", "@ UP BND X 5", "gives 5 where line 23 gave 4"),
        (" FR BND Z", "@ UP BND Y -2", "column 'Y' has the bounds -1.0 and -2.0"),
        ("COLUMNS", "BOUNDS\n@ FR BND Z\nCOLUMNS", "unknown column 'Z'"),
        (" FR BND Z", "@ UB BND Z 1", "not a type of bound"),
        (" X Y -1.0", "@ X Y -1.0\n Y X -1.0", "name the section QMATRIX"),
        (TRIANGLE, "QMATRIX\n X X 4\n@ X Y -1\n", "mirror image is missing"),
        (TRIANGLE, "QSECTION\n@ X Y -1\n Y X -2\n", "missing or differs"),
    ],
)
def test_faults_name_their_line(tmp_path, old, new, cause):
    assert_refused(tmp_path, "mps", edited(FREE, {old: new}), cause)


def test_a_fault_among_names_with_spaces_is_that_of_the_fixed_layout(tmp_path):
    text = edited(FIXED.replace("CAP", "C P"), {"0.25": "0.2x@"})
    assert_refused(tmp_path, "mps", text, "'0.2x' is not a number")


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("VARIABLES", "@ IE N                   10\nVARIABLES"),
        (" X  Z", "@ DO I         1                        N\n X  Z(I)\n ND"),
        (" XU SAMPLE    X         4.0", "@ ZU SAMPLE    X                        TOP"),
        (" E  SUM       Z  ", "@ E  SUM       'SCALE'"),
        ("QUADRATIC", "@ELEMENT TYPE\n EV SQ        V\nQUADRATIC"),
        ("QUADRATIC", "@GROUP USES\nQUADRATIC"),
        ("ENDATA", "ENDATA\n@ELEMENTS      SAMPLE\nENDATA"),
    ],
)
def test_sif_programs_are_refused(tmp_path, old, new):
    assert_refused(tmp_path, "sif", edited(SAMPLES["sif"], {old: new}), "SIF's .* not supported")
