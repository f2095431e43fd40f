"""Runs the manual's examples as they are printed, but with short training and small families."""

import re
import subprocess
import sys

import pytest

import unrolled_qp as uq
from tests.helpers import ROOT
from tests.manual import checks_of_export, checks_of_learning, checks_of_methods, checks_of_solving  # noqa: F401
from tests.manual.example import CHECKS, DOCS, Example, blocks_of


@pytest.mark.parametrize(("page", "check"), CHECKS)
def test_example(page, check, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    check(example := Example(page, tmp_path, monkeypatch))
    assert example.was_read


def test_each_page_with_an_example_has_a_check():
    with_python = {path.stem for path in DOCS.glob("*.md") if blocks_of(path.stem)}
    assert with_python <= {check.values[0] for check in CHECKS}


def test_the_site_builds_with_sound_links_and_all_of_the_api(tmp_path):
    command = sys.executable, "-m", "mkdocs", "build", "-f", ROOT / "mkdocs.yml", "-d", tmp_path
    built = subprocess.run(command, capture_output=True, text=True)
    assert built.returncode == 0, built.stderr
    listed = re.findall(r'id="unrolled_qp\.(\w+)', (tmp_path / "api.html").read_text())
    assert set(uq.__all__) <= set(listed)
    linked = re.findall(r"\(docs/([\w.-]+)\)", (ROOT / "README.md").read_text())
    assert {path.name for path in DOCS.glob("*.md")} | {"speed.svg"} == set(linked)
