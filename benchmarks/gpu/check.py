"""The whole check: which jobs run, and the report on them."""

import importlib.metadata
import importlib.util
import sys
import textwrap

import unrolled_qp as uq
from benchmarks.gpu import correctness, jobs, machine, paths, speed, speed_tables, training
from benchmarks.gpu.paths import CUDA, JAX, QPAX
from benchmarks.tables import print_header, print_row

REHEARSAL = (
    "REHEARSAL: no GPU is used, and no time here says anything about one. Pure JAX and qpax run "
    "unoptimised on the CPU, and the CPU kernel stands in for the CUDA kernel."
)


def check(options, device, build, deadline):
    """Whether all that should be right is right."""
    settings = paths.REHEARSAL if options.rehearse else paths.Settings()
    settings = settings._replace(updates=options.updates)
    families = options.families or (["double_integrator"] if options.rehearse else None)
    families = list(dict.fromkeys(families or uq.families.__all__))
    if unknown := set(families) - set(uq.families.__all__):
        sys.exit(f"{sorted(unknown)} are no families. Give some of {uq.families.__all__}.")

    version = importlib.metadata.version("jax")
    notes = [f"On {device}, with {len(machine.cores())} CPU cores and jax {version}."]
    notes += [f"The package is {uq.__path__[0]}."] + [REHEARSAL] * options.rehearse
    gpu_paths = [JAX]
    if reason := None if options.rehearse else paths.why_no_cuda_kernel():
        notes.append(f"The CUDA kernel is LEFT OUT: {reason}")
    else:
        gpu_paths.append(CUDA)
    if has_qpax := importlib.util.find_spec("qpax") is not None:
        gpu_paths.append(QPAX)
    notes += ["qpax is LEFT OUT, as it is not installed."] * (not has_qpax)
    print(*notes, sep="\n")

    planned = _jobs(options.only, families, gpu_paths, settings)
    print(f"Running {len(planned)} jobs. Times of solves are in microseconds per QP.")
    outcome = jobs.run(planned, options.workers, deadline, build)
    outcome = outcome._replace(findings=training.with_comparisons(outcome.findings))
    print("", *notes, sep="\n")
    _report(outcome.findings, options.only, families, settings)
    required = correctness.jobs([JAX, CUDA], settings) if "correctness" in options.only else []
    return verdict(outcome, planned, [job.name for job in required])


def _jobs(parts, families, gpu_paths, settings):
    runs = [run for part in parts for run in speed.runs_of(part, families, gpu_paths)]
    data = [(training.FAMILY, False)] * ("training" in parts)
    data += [(run.family, run.is_control) for run in runs]
    made = [speed.drawing(*kind, settings) for kind in dict.fromkeys(data)]
    if "correctness" in parts:
        made += correctness.jobs([path for path in gpu_paths if path != QPAX], settings)
    if "training" in parts:
        made += training.jobs(settings)
    return made + speed.jobs(runs, settings)


def _report(findings, parts, families, settings):
    targets = []
    if "correctness" in parts:
        correctness.report(findings)
    if tables := [table for part, table in speed_tables.TABLES.items() if part in parts]:
        print("\n" + speed_tables.LEGEND.format(distinct=settings.distinct))
    for table in tables:
        targets += table(findings, families, settings)
    if "training" in parts:
        targets += training.report(findings, settings)
    if targets:
        title = "The targets, which are set for an H100 beside 16 cores."
        title += " THIS IS A REHEARSAL." * settings.is_rehearsal
        print_header(title, ["target", "path", "measured", "verdict"])
        for row in targets:
            print_row(row)


def verdict(outcome, planned, required):
    """Prints what went wrong. The jobs named in `required` must not even be left out."""
    essential = {job.name for job in planned if job.is_essential}
    failures = [f"{f.key}: {fault}" for f in outcome.findings.values() for fault in f.faults]
    remarks = []
    for name, trouble in outcome.broken.items():
        (failures if name in essential else remarks).append(f"{name} {trouble}")
    if unchecked := set(outcome.left_out) & set(required):
        failures.append(f"{len(unchecked)} checks of correctness did not run.")
    if outcome.left_out:
        names = textwrap.shorten("; ".join(outcome.left_out), 600)
        remarks.append(
            f"{len(outcome.left_out)} jobs were left out, for lack of time or after another's "
            f"failure. Use --only, --families or --minutes to get to them: {names}"
        )
    # Many failures tend to have one cause, and each has been printed as it came.
    print("", *remarks[-8:], *(f"FAILED: {failure}" for failure in failures[:12]), sep="\n")
    print(f"Failures: {len(failures)}." if failures else "No check of correctness failed.")
    return not failures
