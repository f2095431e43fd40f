"""MPS, its quadratic extension QPS, and the part of SIF that only lists data."""

from unrolled_qp.formats.content import Content
from unrolled_qp.formats.mps.layout import FixedLayout, FreeLayout, LayoutError, SifLayout
from unrolled_qp.formats.mps.parser import Parser
from unrolled_qp.formats.stated import Stated
from unrolled_qp.formats.text import LineError, Lines, warn_of_unused


def read_mps(content: Content) -> Stated:
    """Tries the fixed layout first, since its columns resolve what spaces leave ambiguous."""
    lines, faults = Lines(content), []
    for layout in (FixedLayout, FreeLayout, SifLayout):
        try:
            with lines.reading():
                model = Parser(lines, layout).parse()
        except LineError as fault:
            fits_layout = not isinstance(fault.__cause__, LayoutError)
            faults.append((lines.number, fits_layout, layout is FreeLayout, str(fault)))
        else:
            stated = model.stated()
            warn_of_unused(content.path, model.unused)
            return stated
    # The layout that got furthest is the file's own.
    raise ValueError(max(faults)[-1])
