"""Builds the C runtime. Without a compiler the package still installs, and uses the CasADi routes."""

import sys
from glob import glob

from setuptools import Extension, setup

uses_msvc = "MSC" in sys.version  # which knows `restrict` only from C11 on

setup(
    ext_modules=[
        Extension(
            "casadi_scp.extension._native",
            sources=["casadi_scp/extension/_native.c"],
            depends=sorted(glob("casadi_scp/**/*.[ch]", recursive=True)),
            extra_compile_args=["/std:c11"] if uses_msvc else ["-O3", "-g0", "-fno-math-errno", "-fno-wrapv"],
            py_limited_api=True,
            optional=True,
        )
    ],
    options={"bdist_wheel": {"py_limited_api": "cp310"}},
)
