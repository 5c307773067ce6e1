"""What the tests and the benchmark share: a real broker, topics and waiting."""

import os
from typing import NoReturn

import pytest


def unavailable(reason: str) -> NoReturn:
    """Skip a test for want of something that CI must have. Under CI, fail it."""
    if os.environ.get("CI"):
        pytest.fail(f"CI must run this test, but {reason}", pytrace=False)
    pytest.skip(f"NOT TESTED: {reason}")
