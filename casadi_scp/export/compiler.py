"""Running the C compiler. No shell takes part, so a file's name and the words of CC stay text."""

from __future__ import annotations

import os
import shlex
import shutil
import subprocess
import sys
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from ..errors import ModelError

# Nothing here is specific to one processor, since machines may share a cache.
_FLAGS = ("-std=c99", "-O1", "-fno-math-errno", "-fPIC", "-shared")
_LIBRARY = "model.so"
_LONGEST_REPORT = 2000  # characters of the compiler's output


@dataclass(frozen=True)
class Compiler:
    command: list[str]  # the program's absolute path, and then the other words of CC
    purpose: str  # what needs it, as errors say
    advice: str

    def build(self, source: str | Path, folder: Path) -> Path:
        """A shared library in `folder`, from a C file whose path is absolute or relative to that folder."""
        # A wrapper such as `ccache cc` comes first, and the user's own flags after ours, so that they prevail.
        first_flag = next((k for k, word in enumerate(self.command) if word.startswith("-")), len(self.command))
        programs, own_flags = self.command[:first_flag], self.command[first_flag:]
        command = [*programs, *_FLAGS, *own_flags, str(source), "-o", _LIBRARY, "-lm"]
        result = subprocess.run(
            command, cwd=folder, stdin=subprocess.DEVNULL, capture_output=True, text=True, errors="replace", check=False
        )
        if result.returncode or not (folder / _LIBRARY).is_file():
            output = (result.stderr or result.stdout).strip()[:_LONGEST_REPORT]
            raise ModelError(f"{self.purpose} failed in the C compiler: {shlex.join(command)}\n{output}\n{self.advice}")
        return folder / _LIBRARY


def find_compiler(purpose: str, alternative: str) -> Compiler:
    """The one that CC names, which is split into words as a shell would split it, or else the first on the PATH."""
    given = os.environ.get("CC", "").strip()
    if not given:
        choices = [["cc"], ["gcc"], ["clang"]]
    else:
        choices = [[given]]  # a path may hold spaces
        with suppress(ValueError):
            choices.append(shlex.split(given, posix=sys.platform != "win32"))
    advice = f"Install a C compiler, name one in the environment variable CC, or {alternative}."
    for program, *arguments in choices:
        if found := shutil.which(program):
            return Compiler([os.path.abspath(found), *arguments], purpose, advice)
    missing = f"CC={given!r} is not a program" if given else "none of cc, gcc and clang is on the PATH"
    raise ModelError(f"{purpose} needs a C compiler, but {missing}. {advice}")
