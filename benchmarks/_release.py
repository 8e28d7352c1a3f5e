"""The first release, from git history, to race against in the same process."""

import importlib
import io
import re
import subprocess
import sys
import tarfile
from functools import cache
from pathlib import Path
from types import ModuleType

COMMIT = "88e76dd"
NAME = "torchsketch_1_0"
ROOT = Path(__file__).parents[1]


@cache
def load() -> ModuleType:
    folder = ROOT / "benchmarks" / ".cache" / COMMIT
    if not folder.is_dir():
        found = subprocess.run(
            ["git", "archive", COMMIT, "torchsketch"], cwd=ROOT, capture_output=True
        )
        if found.returncode:
            raise SystemExit(f"This benchmark needs a clone whose history has commit {COMMIT}.")
        with tarfile.open(fileobj=io.BytesIO(found.stdout)) as archive:
            for member in (one for one in archive if one.name.endswith(".py")):
                path = folder / member.name.replace("torchsketch", NAME, 1)
                path.parent.mkdir(parents=True, exist_ok=True)
                source = archive.extractfile(member).read().decode()
                path.write_text(re.sub(r"\btorchsketch\b", NAME, source), encoding="utf-8")
    sys.path.append(str(folder))
    return importlib.import_module(NAME)
