import pytest

pytest.register_assert_rewrite(
    *(f"{__name__}.checks_of_{topic}" for topic in ("learning", "methods", "solving"))
)
