import pytest

from tests.support import lacking
from torchdase._native import loader


@pytest.fixture(scope="module", params=loader.instruction_sets() or [None])
def instruction_set(request):
    """Runs a test once with each that this processor has."""
    if request.param is None:
        lacking("the kernels were not built, for which the install needs a C++ compiler")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv(loader.SWITCH, request.param)
        yield request.param
