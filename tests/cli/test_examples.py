"""The examples with other people's simulators, as their READMEs run them."""

import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
from scipy.stats import qmc

from tests.support import close, lacking

EXAMPLES = Path(__file__).parents[2] / "examples"


def follow(cli, name):
    """Runs the README's commands, and gives each study's record."""
    made = shutil.ignore_patterns("*.db", "*-runs", "*-check", "*.html", ".*")
    shutil.copytree(EXAMPLES / name, ".", ignore=made, dirs_exist_ok=True)
    for line in re.findall(r"^torchdase ([^#\n]*)", Path("README.md").read_text("utf-8"), re.M):
        cli(line)
    return {path.stem: cli(f"status {path} --json") for path in Path().glob("*.toml")}


def measured(parts):
    """By ngspice itself, with none of this package in between."""
    Path("fresh.cir").write_text(Path("filter.cir").read_text().format(**parts))
    log = subprocess.run(["ngspice", "-b", "fresh.cir"], capture_output=True, text=True).stdout
    return [
        float(re.search(rf"^{n} *= *(\S+)", log, re.M)[1]) for n in ("cutoff", "peak", "rejection")
    ]


def test_the_filter_s_robust_answer_is_confirmed_by_fresh_runs(cli):
    if shutil.which("ngspice") is None:
        lacking("ngspice is not installed")
    found = follow(cli, "ngspice")["study"]
    errors = (2 * qmc.Sobol(4, rng=0).random(256) - 1) * [0.01, 0.01, 0.1, 0.1]
    parts = (1 + errors) * list(found["x"].values())
    cutoff, peak, rejection = np.transpose(
        [measured(dict(zip(found["x"], own, strict=True))) for own in parts]
    )
    close(found["mean"], cutoff.mean(), rtol=0.003)
    close(found["std"], cutoff.std(), rtol=0.03)
    close(cutoff.mean(), 4000, rtol=0.01)
    assert min((peak <= 0.5).mean(), (rejection >= 27).mean()) > 0.92
    assert "closest to 4,000 Hz" in Path("study.html").read_text("utf-8")


def test_the_clinic_from_screening_to_selection(cli):
    found = follow(cli, "clinic")
    assert found["screen"]["important"] == ["doctors", "nurses"]
    best = found["select"]["x"]
    assert (best["nurses"], best["doctors"]) == (2, 4)
    assert "Staffing the clinic" in Path("select.html").read_text("utf-8")


def test_the_influenza_outbreak_gets_the_textbooks_rates(cli):
    """Keeling and Rohani (2008) fit 1.66 a day, and 2.2 days, with one first case."""
    record = follow(cli, "influenza")["study"]
    intervals = {row["name"]: (row["lower"], row["upper"]) for row in record["intervals"]}
    for name, published in {"contact": 1.66, "days_ill": 2.2, "first_cases": 1}.items():
        assert intervals[name][0] < published < intervals[name][1]
    assert intervals["contact"][1] - intervals["contact"][0] < 0.7
