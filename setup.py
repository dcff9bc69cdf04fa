"""Builds the compiled kernels. Without a compiler the install goes on, and torch stands in."""

from glob import glob

from setuptools import Extension, setup

SOURCES = "torchdase/_native/src"

setup(
    ext_modules=[
        Extension(
            "torchdase._native._kernels",
            sorted(glob(f"{SOURCES}/*.cpp")),
            depends=sorted(glob(f"{SOURCES}/*.h")),
            extra_compile_args=[
                *("-std=c++17", "-O3", "-g0", "-fvisibility=hidden", "-pthread"),
                # Fused multiply-adds, and square roots that are vector instructions.
                *("-ffp-contract=fast", "-fno-math-errno", "-fopenmp-simd"),
            ],
            extra_link_args=["-pthread"],
            libraries=["dl"],
            language="c++",
            optional=True,
            py_limited_api=True,
        )
    ],
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
