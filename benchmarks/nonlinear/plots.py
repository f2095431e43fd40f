"""Pictures of the first few tasks. Each path is simulated from the inputs."""

import contextlib

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from unrolled_qp.nonlinear import tasks
from unrolled_qp.nonlinear.control.trajectory import simulate

PANELS = 4


def vehicle(courses, inputs, path):
    with _panels(path) as panels:
        for axes, course, own in zip(panels, courses, inputs, strict=False):
            _show_course(axes, course)
            axes.plot(*simulate(tasks.vehicle.move, course.start, own)[:, :2].T)


def quadrotor(flights, inputs, path):
    with _panels(path, projection="3d") as panels:
        for axes, flight, own in zip(panels, flights, inputs, strict=False):
            axes.plot(*simulate(tasks.quadrotor.move, flight.start, own)[:, :3].T)
            axes.plot(*flight.start[:3], "ko")
            axes.plot(*flight.goal[:3], "k*", markersize=10)
            axes.locator_params(nbins=3)


def navigation(courses, drives, path):
    """`drives` holds the states of each safeguard, by its label."""
    with _panels(path) as panels:
        for index, axes in enumerate(panels):
            _show_course(axes, type(courses)(*(part[index] for part in courses)))
            for label, states in drives.items():
                axes.plot(*states[index, :, :2].T, label=label, linewidth=1)
            if index == 0:
                axes.legend(fontsize="small")


def _show_course(axes, course):
    for centre, radius in zip(np.asarray(course.centres), np.asarray(course.radii), strict=True):
        axes.add_patch(Circle(centre, radius, color="0.8"))
    axes.plot(*course.start[:2], "ko")
    axes.plot(*course.goal[:2], "k*", markersize=10)
    axes.set_aspect("equal", adjustable="datalim")


@contextlib.contextmanager
def _panels(path, **options):
    figure = Figure(figsize=(3 * PANELS, 3), layout="constrained")
    yield figure.subplots(1, PANELS, subplot_kw=options)
    with mpl.rc_context({"svg.fonttype": "none", "svg.hashsalt": "panels"}):
        figure.savefig(path, metadata={"Date": None, "Creator": None})
