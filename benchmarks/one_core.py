"""Pins the process to one core. Import it first: libraries size their thread pools on import.

No test may import it. XLA rounds differently on another number of cores.
"""

import os

CORES = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []  # all of them
if CORES:
    os.sched_setaffinity(0, CORES[:1])
