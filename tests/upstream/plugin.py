"""The pytest plugin, which counts the solves of each test and compares with what is expected."""

import collections
import fnmatch
import functools
import importlib.metadata

import pytest

from tests.upstream import substitutes
from tests.upstream.expected import TIGHT
from unrolled_qp import Workspace

BUSY = "it needs two idle cores"


class Audit:
    """A test counts only if it reaches a `Workspace`, in which all the adapters solve."""

    def __init__(self, project, expectation, is_whole_run):
        self.project, self.expectation, self.is_whole_run = project, expectation, is_whole_run
        self.calls, self.outcomes = collections.Counter(), collections.Counter()
        self.unmatched = {*expectation.tightened, *expectation.timed}.union(
            *expectation.failures.values()
        )
        self.complaints = []

    def pytest_sessionstart(self):
        for name in ("__init__", "solve"):
            setattr(Workspace, name, self._counted(name, getattr(Workspace, name)))

    def _counted(self, name, method):
        @functools.wraps(method)
        def counted(*arguments, **options):
            self.calls[name] += 1
            return method(*arguments, **options)

        return counted

    def pytest_itemcollected(self, item):
        for reason, patterns in self.expectation.failures.items():
            if self._is_among(patterns, item.nodeid):
                item.add_marker(pytest.mark.xfail(reason=reason, strict=True))
        if self._is_among(self.expectation.timed, item.nodeid):
            item.add_marker(pytest.mark.xfail(reason=BUSY, raises=AssertionError, strict=False))

    def _is_among(self, patterns, nodeid):
        """Only `*` is special in a pattern, as the names of tests contain brackets."""
        found = {each for each in patterns if fnmatch.fnmatchcase(nodeid, each.replace("[", "[[]"))}
        self.unmatched -= found
        return bool(found)

    def pytest_runtest_logstart(self, nodeid):
        substitutes.tolerances = TIGHT if self._is_among(self.expectation.tightened, nodeid) else {}
        self.calls_before, self.reports = self.calls.total(), []

    def pytest_runtest_logreport(self, report):
        self.reports.append(report)

    def pytest_runtest_logfinish(self, nodeid):
        has_reached = self.calls.total() > self.calls_before
        if any(report.failed for report in self.reports):
            self.outcomes["failed"] += 1
        elif has_reached and not any(report.skipped for report in self.reports):
            self.outcomes["passed when tightened" if substitutes.tolerances else "passed"] += 1
        elif any(self._is_listed_failure(report) for report in self.reports):
            self.outcomes["failed as expected"] += 1
        elif any(getattr(report, "wasxfail", None) == BUSY for report in self.reports):
            self.outcomes[f"failed, as {BUSY}"] += 1
        elif has_reached:
            self.complaints.append(f"{nodeid} reached our solver, and then gave up.")
        else:
            self.outcomes["did not reach our solver"] += 1

    def _is_listed_failure(self, report):
        return getattr(report, "wasxfail", None) in self.expectation.failures

    def pytest_sessionfinish(self, session):
        if self.is_whole_run:
            self.complaints += [f"No test is called {name}." for name in sorted(self.unmatched)]
            if self.outcomes["passed"] < (least := self.expectation.least_passed):
                self.complaints.append(f"At least {least} tests should pass on our solver.")
        if self.complaints:
            session.exitstatus = session.exitstatus or pytest.ExitCode.TESTS_FAILED

    def pytest_terminal_summary(self, terminalreporter):
        terminalreporter.section(f"{self.project} {importlib.metadata.version(self.project)}")
        counts = ", ".join(f"{count} {outcome}" for outcome, count in self.outcomes.most_common())
        terminalreporter.line(f"{counts}; {self.calls['solve']} solves by our solver")
        for complaint in self.complaints:
            terminalreporter.line(complaint, red=True)
