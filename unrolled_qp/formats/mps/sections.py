"""The section headers of MPS and SIF, and the features that a convex QP cannot hold."""

from unrolled_qp.formats.text import QUADRATIC_ROWS

SIF_PROGRAM = (
    "SIF's parameters, loops and nonlinear functions are not supported. "
    "Write the problem out as plain QPS."
)

# Each header, with the section that it opens. SIF has several names for most.
SECTIONS = {
    **{name: name for name in ("NAME", "OBJNAME", "RANGES", "BOUNDS", "ENDATA")},
    **dict.fromkeys(("OBJSENSE", "OBJSENS"), "OBJSENSE"),
    **dict.fromkeys(("ROWS", "GROUPS", "CONSTRAINTS"), "ROWS"),
    **dict.fromkeys(("COLUMNS", "VARIABLES"), "COLUMNS"),
    **dict.fromkeys(("RHS", "RHS'", "CONSTANTS"), "RHS"),
    **dict.fromkeys(("QUADOBJ", "QMATRIX", "QSECTION", "QUADRATIC", "QUADS", "HESSIAN"), "QUADOBJ"),
    **dict.fromkeys(("START POINT", "OBJECT BOUND"), "HINTS"),
}
REFUSED = {
    "QCMATRIX": QUADRATIC_ROWS,
    "CSECTION": "cones are not supported. Give linear constraints only.",
    **dict.fromkeys(
        ("SOS", "SETS", "INDICATORS", "LAZYCONS", "USERCUTS", "GENCONS"),
        "this section belongs to integer programming, which is not supported. Give a convex QP.",
    ),
    **dict.fromkeys(
        ("ELEMENT TYPE", "ELEMENT USES", "GROUP TYPE", "GROUP USES", "ELEMENTS"), SIF_PROGRAM
    ),
}
_WITH_ARGUMENT = ("OBJSENSE", "OBJSENS", "OBJNAME", "QSECTION", "QCMATRIX", "CSECTION", "ELEMENTS")

# The codes that define parameters, open and close loops, or take a number from a parameter.
SIF_PROGRAM_CODES = frozenset(
    [
        *("I" + letter for letter in "ERASMD=+-*/"),
        *(kind + letter for kind in "RA" for letter in "EIASMDF=+-*/("),
        *("Z" + letter for letter in ("", *"NELGUXV")),
        *("DO", "DI", "OD", "ND", "DN", "DE", "DL", "DG"),
    ]
)


def find_header(line: str, is_preamble: bool) -> tuple[str, str] | None:
    """The header that a line is, in upper case, and the text after it.

    The free layout need not indent data, and a set is often named RHS, so a header is known by
    what follows it too.
    """
    words = line.upper().split()
    if len(words) > 1 and line[0].isspace() and not is_preamble:
        return None
    whole, first = " ".join(words), words[0]
    if whole in SECTIONS or whole in REFUSED:
        return whole, ""
    if first in _WITH_ARGUMENT or (first == "NAME" and is_preamble):
        return first, line.split(maxsplit=1)[1].strip()
    return None
