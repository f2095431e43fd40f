"""Jobs for the tests of the GPU check's pool. Each process imports this, so it needs no JAX."""

import os
import time

from benchmarks.gpu.jobs import TURN, Finding


def double(number):
    yield Finding(2 * number, "")
    return 2 * number


def die(number):
    yield TURN
    os.kill(os.getpid(), number)


def hang():
    yield TURN
    time.sleep(1000)


def tick(file):
    """Until `watch` has finished."""
    yield from ()
    while not file.with_suffix(".watched").exists():
        with file.open("a") as out:
            out.write(".")
        time.sleep(0.005)


def watch(file):
    while not file.exists():
        time.sleep(0.005)
    yield TURN
    time.sleep(0.1)  # for the signal to arrive
    before = file.stat().st_size
    time.sleep(0.2)
    yield Finding("ticks during the turn", "", value=file.stat().st_size - before)
    file.with_suffix(".watched").touch()
