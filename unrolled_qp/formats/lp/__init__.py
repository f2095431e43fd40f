"""CPLEX's LP format, in the dialects of CPLEX, Gurobi, HiGHS, PuLP and Pyomo.

HiGHS's reader would not serve: it drops small coefficients and constants on the left of a row, and
it gives no line or cause for a fault.
"""

from unrolled_qp.formats import limits
from unrolled_qp.formats.content import Content
from unrolled_qp.formats.lp.parser import Parser
from unrolled_qp.formats.lp.tokens import Tokens
from unrolled_qp.formats.stated import Stated
from unrolled_qp.formats.text import Lines, warn_of_unused


def read_lp(content: Content) -> Stated:
    lines = Lines(content, limits.MAX_LP_LINE_LENGTH)
    with lines.reading():
        tokens = Tokens(lines)
        model = Parser(tokens).parse()
    stated = model.stated()
    if not tokens.is_generated:
        warn_of_unused(content.path, model.unused)
    return stated
