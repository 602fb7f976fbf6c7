"""Builds the C runtime. Without a compiler the package still installs, and uses the CasADi routes."""

import sys
from glob import glob

from setuptools import Extension, setup

setup(
    ext_modules=[
        Extension(
            "casadi_scp.routes.native._native",
            sources=["casadi_scp/routes/native/_native.c"],
            depends=sorted(glob("casadi_scp/runtime/**/*.[ch]", recursive=True)),
            extra_compile_args=[] if sys.platform == "win32" else ["-O3", "-fno-math-errno", "-fno-wrapv"],
            optional=True,
        )
    ]
)
