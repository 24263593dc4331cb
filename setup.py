"""Compile the kernels in src_cython/ once for each instruction set, and the minimiser once."""

import os
import sysconfig
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

SOURCES = Path("src_cython")

# Never -march=native or -ffast-math: a wheel must run anywhere, and the kernels rely on IEEE rounding.
FLAGS = ["-O3", "-g0", "-fno-math-errno", "-fno-strict-aliasing", "-ffp-contract=fast"]
BUILDS = {"portable": []}
if "x86_64" in (os.environ.get("ARCHFLAGS") or sysconfig.get_platform()) and "arm64" not in os.environ.get(
    "ARCHFLAGS", ""
):
    BUILDS["avx2"] = ["-mavx2", "-mfma"]
    BUILDS["avx512"] = ["-mavx2", "-mfma", "-mavx512f", "-mavx512dq"]

UNITS = [(SOURCES / f"_{name}.pyx", instructions) for name, instructions in BUILDS.items()]
UNITS.append((SOURCES / "minimiser" / "_minimiser.pyx", []))

extensions = [
    Extension(
        f"mcllh_root.kernels.{source.stem}",
        [str(source)],
        include_dirs=[str(SOURCES)],
        depends=[str(SOURCES / "simd" / "simd.h")],
        extra_compile_args=FLAGS + instructions,
    )
    for source, instructions in UNITS
]

setup(
    ext_modules=cythonize(
        extensions,
        build_dir="build",
        include_path=[str(SOURCES), str(SOURCES / "minimiser")],
        compiler_directives={
            "language_level": 3,
            "boundscheck": False,
            "wraparound": False,
            "cdivision": True,
            "cpow": True,
            "initializedcheck": False,
            "auto_pickle": False,
        },
    ),
    options={"build_ext": {"parallel": os.cpu_count()}},
)
