import json
import os
import shlex
import sys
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


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs a command, and gives what it printed: parsed if JSON, or its error if it must fail.

    `cli.said` has its notes and warnings.
    """
    from torchdase.cli.main import main

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.path", list(sys.path))

    def run(line, fails=False):
        with pytest.raises(SystemExit) as ending:
            main(shlex.split(line))
        out, run.said = capsys.readouterr()
        assert bool(ending.value.code) == fails, run.said
        assert "Traceback" not in run.said
        assert "TORCHDASE_DEBUG" not in run.said
        return run.said if fails else json.loads(out) if "--json" in line else out

    return run
