import pytest

from bundle.execution.threads import single_threaded_blas


@pytest.fixture(autouse=True)
def one_thread():
    """The dense checks are small, and threads only slow them."""
    with single_threaded_blas():
        yield
