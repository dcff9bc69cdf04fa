"""How the compiled kernels share the process: threads, signals, forks, and the switch."""

import os
import sys

import pytest
import torch

import torchdase as td
from tests.native.problems import problem
from tests.support import close, python, replicated, sample
from torchdase._native import calls, loader

pytestmark = pytest.mark.usefixtures("instruction_set")


def descended(case, rows=slice(None)):
    box = tuple(end[rows] for end in case.box)
    return case.compiled.minimize(*(part[rows] for part in case.members), box, 1e-5)


def test_results_depend_on_neither_threads_nor_neighbours(monkeypatch):
    case = problem(37, count=40, designs=3, noisy=True)
    expected = descended(case)
    for threads, rows in [(1, slice(None)), (5, slice(None)), (2, [31, 2, 17]), (3, [39])]:
        monkeypatch.setattr(torch, "get_num_threads", lambda count=threads: count)
        found = descended(case, rows)
        assert all(own.equal(old[rows]) for own, old in zip(found, expected, strict=True))


def test_the_callers_arithmetic_keeps_its_tiniest_numbers():
    descended(problem(20))
    assert sys.float_info.min / (4 + len(sys.argv)) > 0


@pytest.mark.skipif(os.name != "posix", reason="sends signals, and forks")
def test_other_threads_run_during_a_call_ctrl_c_ends_it_and_a_forked_child_goes_on():
    code = """
        import os, signal, threading, time
        import torch
        from tests.native.problems import problem
        from torchdase._native import calls

        signal.signal(signal.SIGINT, signal.default_int_handler)
        torch.set_num_threads(2)
        case = problem(30, count=200)
        expected = case.compiled.evaluate(*case.members).value.tolist()
        threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT)).start()
        try:
            # It would take hours.
            calls.run("peak", {"rounds": 10**6}, sums=[10**7])
        except KeyboardInterrupt:
            print("interrupted", flush=True)
        if (child := os.fork()) == 0:
            signal.alarm(60)
            os._exit(case.compiled.evaluate(*case.members).value.tolist() != expected)
        print(os.waitpid(child, 0)[1])
    """
    assert python(code).split() == ["interrupted", "0"]


@pytest.mark.parametrize(
    ("name", "wrong", "message"),
    [
        ("y", lambda own: own[:, 1:], "y has a wrong shape"),
        ("X", lambda own: own.float(), "X has a wrong type"),
        ("X", lambda own: own[0], "X has too few dimensions"),
        ("sample", lambda own: own + 1, "sample is out of range"),
        ("design", lambda own: own - 1, "design is out of range"),
        ("basis", lambda own: None, "basis is missing"),
        ("jitter", str, "jitter must be a number"),
    ],
)
def test_a_wrong_argument_is_an_error_not_a_crash(name, wrong, message):
    case = problem(9, k=3, count=7)
    arguments = case.compiled._arguments(*case.members)
    arguments[name] = wrong(arguments[name])
    with pytest.raises(ValueError, match=message):
        calls.run("evaluate", arguments, value=[7], gradient=[7, 5], resolution=[7])


MODELS = {
    "auto": lambda: td.Kriging(*sample(25), trend="linear", nugget=1e-6),
    "stochastic": lambda: td.StochasticKriging(*replicated(), correlation="gaussian"),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_switch_forces_the_torch_path_which_gives_the_same_answers(name, monkeypatch):
    kernels, run, new = set(), calls.run, sample(9, seed=4)[0]
    monkeypatch.setattr(
        calls, "run", lambda kernel, *a, **k: kernels.add(kernel) or run(kernel, *a, **k)
    )

    def answers():
        model = MODELS[name]().fit()
        return torch.stack(
            [model.predict(new).std, *td.bootstrap(model, 50).predict(new).interval()]
        )

    found = answers()
    assert {"minimize", "solve", "weighted_sums"} <= kernels
    kernels.clear()
    monkeypatch.setenv(loader.SWITCH, "torch")
    close(found, answers(), 1e-3, 1e-4)
    assert not kernels


def test_the_version_says_which_path_is_in_use(instruction_set, monkeypatch):
    code = "import sys; from torchdase.cli.main import main; main()"
    assert f"CPU kernel: compiled, {instruction_set}" in python(code, "--version")
    monkeypatch.setenv(loader.SWITCH, "Torch")
    assert "CPU kernel: torch, as TORCHDASE_KERNEL asks" in python(code, "--version")


def test_a_misspelt_switch_names_the_choices(monkeypatch):
    monkeypatch.setenv(loader.SWITCH, "avx")
    with pytest.raises(td.errors.InputError, match=r"TORCHDASE_KERNEL.*portable.*torch"):
        td.Kriging(*sample()).fit()
