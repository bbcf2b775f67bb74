import contextlib

import pytest

pytest.register_assert_rewrite("dmctl.drivers.contract")


@pytest.fixture
def keep():
    """Hold an emulator or a driver until the test ends; the last one kept closes first."""
    with contextlib.ExitStack() as stack:
        yield stack.enter_context
