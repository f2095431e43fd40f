"""Checks the package's answers on a GPU, and times it beside the CPU kernel and qpax."""

import argparse
import signal
import sys
import time

from benchmarks.gpu import machine

PARTS = ("correctness", "training", "control", "families", "threads", "back-ends")


def main():
    start = time.monotonic()
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu", description=__doc__)
    add = parser.add_argument
    add("--only", nargs="+", choices=PARTS, default=PARTS, help="the parts to run")
    add("--families", nargs="+", help="time only these families")
    add("--minutes", type=float, default=9.3, help="when to stop and report, the build included")
    add("--updates", type=int, help="the length of each training run, instead of a short one")
    add("--workers", type=int, default=len(machine.cores()), help="processes at a time")
    add("--no-build", action="store_true", help="use the installed package")
    add("--rehearse", action="store_true", help="let the CPU stand in for the GPU, at tiny sizes")
    options = parser.parse_args()
    for name in ("minutes", "updates", "workers"):
        if (value := getattr(options, name)) is not None and not value > 0:
            parser.error(f"--{name} is {value}. Give a positive number.")
    sys.stdout.reconfigure(line_buffering=True)

    device = "the CPU, standing in for a GPU" if options.rehearse else machine.find_gpu()
    if device is None:
        print("This machine has no GPU, so there is nothing to check. --rehearse needs none.")
        return 0
    print(f"Checking on {device}, with {len(machine.cores())} CPU cores.")
    deadline = start + 60 * options.minutes
    machine.require_packages(builds=not options.no_build)
    build = None if options.no_build else machine.build(deadline - time.monotonic())
    machine.use_build(build)

    from benchmarks.gpu.check import check  # only now is the right package on the path

    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that it still reports
    is_right = check(options, device, build, deadline)
    print(f"The check took {time.monotonic() - start:.0f} s.")
    return 0 if is_right else 1


if __name__ == "__main__":
    sys.exit(main())
