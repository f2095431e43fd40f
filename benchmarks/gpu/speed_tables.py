"""The tables of times, and whether they meet the targets."""

from benchmarks.common import geometric_mean
from benchmarks.gpu.paths import CPU, CUDA, JAX, QPAX
from benchmarks.gpu.speed import BACK_ENDS, CONTROL, THREADS, Run
from benchmarks.tables import print_header, print_row
from unrolled_qp.families import __all__ as NINE

LEGEND = """Times are microseconds per QP, for `fast/FAMILY` at 1e-6 in float64, with the data on
the device and without XLA's autotuning. A batch repeats {distinct} distinct problems.
(A share) is the part that was solved. Below 98%, a time does not count towards a target.
[A size] is that of the one chunk that was timed, where a dense method may not fit the whole batch.
A dash means not measured."""


def cell(findings, key):
    if key not in findings:
        return "-"
    return findings[key].text + (" WRONG" if findings[key].faults else "")


def target(findings, what, runs, goal, peer=None):
    """A row on the runs' geometric mean: in microseconds, or as a speed-up over `peer`."""

    def seconds(run):
        return findings[run].value if run in findings else None

    pairs = [(seconds(run), seconds(run._replace(path=peer)) if peer else 1e-6) for run in runs]
    ratios = [other / own for own, other in pairs if own and other]
    if not ratios:
        return [what, runs[0].path, "-", "not measured"]
    mean = geometric_mean(ratios)
    verdict = "met" if mean >= goal else "MISSED"
    if len(ratios) < len(runs):
        verdict += f" on the {len(ratios)} of {len(runs)} families that count"
    return [what, runs[0].path, f"{mean:.2f} times" if peer else f"{1 / mean:.2f} us", verdict]


def control(findings, families, settings):
    columns = CPU, JAX, CUDA
    title = f"{settings.control_batch} problems of each control family, with bounds as a box."
    print_header(title, ["family", *columns])
    for family in (family for family in families if family in CONTROL):
        print_row([family, *(cell(findings, Run(family, path, True)) for path in columns)])
    goals = {"at most 1 us": (1, None), "3 times the CPU kernel": (3, CPU)}
    return [
        target(findings, f"control: {what}", [Run(f, path, True) for f in CONTROL], *goal)
        for what, goal in goals.items()
        for path in (JAX, CUDA)
    ]


def families(findings, names, settings):
    columns = CPU, JAX, CUDA, QPAX
    title = f"{settings.batch} problems with bounds as rows: the solve / with the gradient."
    print_header(title, ["family", *columns, "qpax's setting"])
    for family in names:
        pairs = (
            " / ".join(cell(findings, Run(family, path, has_gradient=g)) for g in (False, True))
            for path in columns
        )
        print_row([family, *pairs, cell(findings, f"{Run(family, QPAX)}, setting")])
    return [
        target(findings, f"{what}: 10 times qpax", [Run(f, path, False, g) for f in NINE], 10, QPAX)
        for what, g in (("solve", False), ("gradient", True))
        for path in (JAX, CUDA)
    ]


def threads(findings, families, settings):
    title = "The CUDA kernel by threads per problem."
    print_header(title, ["family", "batch", "automatic", *THREADS])
    for is_control, count in ((True, settings.control_batch), (False, settings.batch)):
        for family in (family for family in families if family in CONTROL or not is_control):
            runs = (Run(family, CUDA, is_control, choice=n) for n in (None, *THREADS))
            print_row([family, count, *(cell(findings, run) for run in runs)])
    return []


def back_ends(findings, families, settings):
    title = f"Pure JAX by back end, on {settings.batch} problems."
    print_header(title, ["family", "automatic choice", "its time", *BACK_ENDS])
    for family in families:
        chosen = cell(findings, f"{family}, back end for {settings.batch}")
        runs = (Run(family, JAX, choice=None if b == chosen else b) for b in (None, *BACK_ENDS))
        print_row([family, chosen, *(cell(findings, run) for run in runs)])
    return []


TABLES = {"control": control, "families": families, "threads": threads, "back-ends": back_ends}
