import functools

import pytest

from tests.export.toolchains import programs_for


@pytest.fixture
def built(tmp_path):
    return functools.partial(programs_for, tmp_path)
