import json
from pathlib import Path

import gpytorch
import numpy as np
import pandas as pd
import pytest
import safetensors.torch
import torch

import torchdase as td
from tests.support import close, python, replicated, sample
from torchdase.errors import InputError, StorageError

NEW = sample(5, seed=3)[0]
FIXTURES = Path(__file__).parents[1] / "fixtures"


def test_a_new_process_gives_the_same_predictions(tmp_path):
    X, y = replicated()
    model = td.StochasticKriging(X, pd.DataFrame({"a": y, "b": y**2}), trend="linear").fit()
    model.save(tmp_path / "model")
    code = """
        import json, sys, torchdase as td
        p = td.load(sys.argv[1]).predict(json.loads(sys.argv[2]))
        print([p.mean.tolist(), p.variance.tolist()])
    """
    mean, variance = json.loads(python(code, tmp_path / "model", NEW.tolist()))
    close(mean, model.predict(NEW).mean, 1e-10)
    close(variance, model.predict(NEW).variance, 1e-10)


def test_a_loaded_model_keeps_its_runs_and_options(tmp_path):
    model = td.StochasticKriging(*replicated(), lengthscale_bounds=(None, 0.3)).fit()
    model.save(tmp_path / "model")
    loaded = td.load(tmp_path / "model")
    assert torch.equal(td.bootstrap(loaded, 5).resamples, td.bootstrap(model, 5).resamples)
    close(loaded.fit().lengthscales, model.lengthscales)


def test_the_users_code_is_asked_for_and_checked(tmp_path):
    kernel, path = gpytorch.kernels.MaternKernel(1.5, ard_num_dims=2), tmp_path / "model"
    model = td.Kriging(*sample(), correlation=kernel).fit()
    model.save(path)
    close(td.load(path, correlation=kernel).predict(NEW).mean, model.predict(NEW).mean)
    with pytest.raises(InputError, match="files hold no code"):
        td.load(path)
    with pytest.raises(InputError, match="not the one"):
        td.load(path, correlation=gpytorch.kernels.MaternKernel(0.5, ard_num_dims=2))


def test_damaged_foreign_and_newer_files_are_refused(tmp_path):
    path = tmp_path / "model"
    td.Kriging(*sample()).fit().save(path)
    good = path.read_bytes()
    for content, message in [
        (good[:-40], "damaged"),
        (good[:-1] + bytes([good[-1] ^ 1]), "checksum"),
        (good.replace(b'"version":"1"', b'"version":"9"'), "Upgrade"),
        (safetensors.torch.save({"a": torch.ones(1)}), "not a torchdase model"),
    ]:
        path.write_bytes(content)
        with pytest.raises(StorageError, match=message):
            td.load(path)


def test_a_version_1_model_opens_whole():
    model = td.load(FIXTURES / "model-v1.safetensors")
    expected = json.loads((FIXTURES / "model-v1.json").read_text())
    prediction = model.predict(pd.DataFrame(expected["X"]))
    close(prediction.mean, np.array(expected["mean"]))
    close(prediction.variance, np.array(expected["variance"]), 1e-6)
    assert model.output_names == ("wait", "cost")
    assert td.bootstrap(model, 5).crn


@pytest.mark.parametrize("kind", ["multi_fidelity", "cokriging", "curve_kriging"])
def test_a_version_1_model_of_several_responses_opens_whole(kind):
    expected = json.loads((FIXTURES / "responses-v1" / "predictions.json").read_text())
    found = td.load(FIXTURES / "responses-v1" / f"{kind}.safetensors").predict(expected["X"])
    close(torch.stack([found.mean, found.variance]), np.array(expected[kind]), 1e-6, 1e-9)
