import numpy as np
import pytest

from tests.formats.test_load_samples import (
    NEGATED,
    SAMPLES,
    assert_is_sample,
    assert_refused,
    edited,
    load,
    peak_bytes_of_refusal,
)

SAMPLE = SAMPLES["qplib"]
QUADRATIC = SAMPLE[SAMPLE.index("3 # entries of the q") : SAMPLE.index("0.0 # linear")]
# Two variables between -1 and 1 with a linear cost of 3, and no rows.
BOX = "box\nLCB\nminimize\n{n}\n3\n0\n0\n1e20\n-1\n0\n1\n0\n0\n0\n0\n0\n0\n"


@pytest.mark.parametrize(
    ("edits", "changes"),
    [
        ({"2 1 -2.0": "1 2 -2.0"}, {}),
        ({"3 # entries of the q": "4 # entries of the q", "2 1 -2.0": "2 1 -0.5\n1 2 -1.5"}, {}),
        ({"1 1 4.0": "1 1 4.0  3 lines of Q\n% note\n  # note", "7.0 #": "7.0#"}, {}),
        ({"1.0E+10 # upper bounds": "1.79769313486232E+308"}, {}),
        ({"QCL": "CCL"}, {}),
        ({"minimize": "Maximize"}, NEGATED),
        ({"QCL": "LCL", QUADRATIC: ""}, {"P": np.zeros((4, 4))}),
    ],
)
def test_other_forms(tmp_path, edits, changes):
    assert_is_sample(load(tmp_path, "qplib", edited(SAMPLE, edits)), **changes)


@pytest.mark.parametrize("kind", ["LCB", "LCN"])
@pytest.mark.parametrize("constraint_names", ["", "0 # names of constraints\n"])
def test_a_problem_without_rows(tmp_path, kind, constraint_names):
    qp = load(tmp_path, "qplib", BOX.format(n=2).replace("LCB", kind) + constraint_names)
    assert [array.tolist() for array in (qp.q, qp.lb, qp.ub)] == [[3, 3], [-1, -1], [1, 1]]
    assert qp.G.shape == qp.A.shape == (0, 2)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        *(("QCL", f"@Q{letter}L", "integer variables") for letter in "BMIG"),
        *(("QCL", f"@QC{letter}", "quadratic constraints") for letter in "DCQ"),
        ("QCL", "@QP", "not a problem type"),
        ("minimize", "@least", "not a sense"),
        ("4 # variables", "@0", "no variables"),
        ("4 # variables", "@-4", "whole number"),
        ("4 # constraints", "@4000000000", "exceed the limit"),
        ("8 # entries", "@999999999999 # entries", "at most 16 fit"),
        ("2 1 -2.0", "@5 1 -2.0", "from 1 to 4"),
        ("2 1 -2.0", "@2 0 -2.0", "from 1 to 4"),
        ("2 1 -2.0", "@2 1 # -2.0", "3 field"),
        ("2 1 -2.0", "@2 1 inf", "infinite"),
        ("2 1 -2.0", "@1 1 -2.0", "repeats an entry of line 8"),
        ("1 1.5\n2 -2.0", "1 1.5\n@1 -2.0", "repeats the entry of line 13"),
        ("2\n1 1.5\n2 -2.0", "1\n1 1.5\n@2 -2.0", "Check this line and the count"),
        ("1.0E+10 # infinity", "@0", "value of infinity"),
        ("2\n1 4.0", "2\n@1 -4.0", "variable 1 has the bounds 0.0 and -4.0"),
        ("0 # names of constraints", "0\n@0", "follows the end"),
    ],
)
def test_faults_name_their_line(tmp_path, old, new, cause):
    assert_refused(tmp_path, "qplib", edited(SAMPLE, {old: new}), cause)


@pytest.mark.parametrize("n", [9_000_000, 10**17])
def test_a_size_that_the_file_does_not_back_is_refused_before_allocating(tmp_path, n):
    assert peak_bytes_of_refusal(tmp_path, "qplib", BOX.format(n=n), "exceed the limit") < 2**20
