import os
from pathlib import Path

import pandas as pd
import pytest
import torch
from hypothesis import settings

from tests import stand_in

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

if "PYTEST_XDIST_WORKER" in os.environ:
    # The test processes already use every core.
    torch.set_num_threads(1)
    os.environ["OMP_NUM_THREADS"] = "1"


@pytest.fixture
def reference():
    """Reads a table of public data, which stays outside the repository."""
    folder = os.environ.get("TORCHDASE_REFERENCE_DATA")
    if not folder:
        pytest.skip("TORCHDASE_REFERENCE_DATA does not name the folder of reference data")
    return lambda name: pd.read_csv(Path(folder) / name)


def pytest_addoption(parser):
    parser.addoption("--device", help="run the device tests on this one, such as cuda")


def pytest_configure(config):
    # Autograd counts the devices at its first use, and knows only one kind beside the CPU.
    if stand_in.POSSIBLE and not config.getoption("--device") and not torch.cuda.is_available():
        stand_in.device()
