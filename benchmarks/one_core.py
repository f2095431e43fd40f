"""Pins the process to one core. Import it first: libraries size their thread pools on import."""

import os

if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
