"""The ways to build and install, each tried outside the checkout."""

import os
import platform
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

from tests.support import lacking

ROOT = Path(__file__).parents[2]
PROJECT = [
    "pyproject.toml",
    "setup.py",
    "MANIFEST.in",
    "README.md",
    "LICENSE",
    "torchdase",
    "tests",
]
PIP = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"]
# The dependencies and the build tools are this environment's, so nothing is downloaded.
OFFLINE = ["--no-deps", "--no-index", "--no-build-isolation", "--no-cache-dir"]


def run(*command, folder, **variables):
    ours = ("PYTHONPATH", "PYTEST_", "TORCHDASE_")
    environment = {name: own for name, own in os.environ.items() if not name.startswith(ours)}
    environment |= {name: str(own) for name, own in variables.items()}
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def program(name):
    return shutil.which(name) or lacking(f"{name} is not installed")


@pytest.fixture
def compiler():
    if not Path(sysconfig.get_path("include"), "Python.h").exists():
        lacking("Python's headers are not installed")
    return program(sysconfig.get_config_var("CXX").split()[0])


@pytest.fixture
def source(tmp_path):
    (folder := tmp_path / "source").mkdir()
    built = shutil.ignore_patterns("*.so", "__pycache__")
    for name in PROJECT:
        if (ROOT / name).is_dir():
            shutil.copytree(ROOT / name, folder / name, ignore=built)
        else:
            shutil.copy(ROOT / name, folder)
    return folder


def installed_version(requirement, folder, **variables):
    """What `torchdase --version` prints after an install, with which the demo must also work."""
    site = folder / "site"
    run(*PIP, "install", *OFFLINE, "--target", site, requirement, folder=folder, **variables)
    # Without `site`, Python does not see the checkout that is installed for development.
    paths = os.pathsep.join(
        [str(site), *(sysconfig.get_path(key) for key in ("purelib", "platlib"))]
    )
    command = [sys.executable, "-S", site / "bin" / "torchdase"]
    printed = run(*command, "demo", "--budget", "40", folder=folder, PYTHONPATH=paths)
    assert "90% interval" in printed
    assert (folder / "demo.png").exists()
    return run(*command, "--version", folder=folder, PYTHONPATH=paths)


@pytest.mark.usefixtures("compiler")
def test_a_wheel_from_the_source_distribution_runs_the_demo(source, tmp_path):
    build = "import setuptools.build_meta as backend; backend.build_sdist('..')"
    run(sys.executable, "-c", build, folder=source)
    run(*PIP, "wheel", *OFFLINE, *tmp_path.glob("*.tar.gz"), folder=tmp_path)
    [wheel] = tmp_path.glob("*-abi3-*.whl")
    assert "CPU kernel: compiled" in installed_version(wheel, tmp_path, CC="false", CXX="false")


@pytest.mark.usefixtures("compiler")
def test_an_install_from_git_runs_the_demo(source, tmp_path):
    shutil.copy(ROOT / ".gitignore", source)
    git = [program("git"), "-c", "user.name=test", "-c", "user.email=", "-c", "commit.gpgsign=no"]
    for arguments in (["init"], ["add", "."], ["commit", "--message=All"]):
        run(*git, *arguments, folder=source)
    assert "CPU kernel: compiled" in installed_version(f"git+{source.as_uri()}", tmp_path)


def test_an_install_without_a_compiler_runs_the_demo(source, tmp_path):
    missing = dict.fromkeys(["CC", "CXX"], tmp_path / "no-compiler")
    assert "CPU kernel: torch; install with" in installed_version(source, tmp_path, **missing)


def test_the_kernels_tests_pass_under_the_address_sanitizer(compiler, source):
    libraries = [
        run(compiler, f"-print-file-name={name}", folder=source).strip()
        for name in ("libasan.so", "libstdc++.so")
    ]
    if not all(map(os.path.isabs, libraries)):
        lacking("the compiler has no libasan")
    native = source / "torchdase" / "_native"
    if platform.machine() == "x86_64":
        # So that every processor tests AVX-512's layout: eight lanes, in portable instructions.
        (native / "src" / "avx512.cpp").write_text(
            '#include "call.h"\n#define LANES 8\n#include "kernels.h"\n'
            "void torchdase::run_avx512(const std::string& name, Call& call) { run(name, call); }"
        )
        module = native / "src" / "module.cpp"
        module.write_text(module.read_text().replace('supports("avx512f")', 'supports("avx2")'))
    flags = ["-std=c++17", "-O0", "-shared", "-fPIC", "-pthread", "-ffp-contract=fast"]
    flags += ["-fsanitize=address", f"-I{sysconfig.get_path('include')}"]
    run(compiler, *flags, *native.glob("src/*.cpp"), "-o", "_kernels.abi3.so", folder=native)
    check = "from torchdase._native import _kernels; print(_kernels.__file__)"
    loaded = {"LD_PRELOAD": " ".join(libraries), "ASAN_OPTIONS": "detect_leaks=0"}
    assert str(native) in run(sys.executable, "-c", check, folder=source, **loaded)
    tests = [sys.executable, "-m", "pytest", "--capture=no", "tests/native/test_kernels.py"]
    assert "skipped" not in run(*tests, folder=source, **loaded)
