"""Maturin's build back end, which first builds the `pandora` command and puts it in the package.

A command that has been built already can be named in PANDORA_COMMAND.
"""

import json
import os
import shutil
import subprocess
from pathlib import Path
from typing import Any

import maturin

_PROJECT = Path(__file__).resolve().parent.parent


def _build_command() -> str:
    arguments = ["cargo", "build", "--release", "--locked", "--package=pandora-cli", "--bin=pandora"]
    arguments.append("--message-format=json-render-diagnostics")
    output = subprocess.run(arguments, cwd=_PROJECT, check=True, stdout=subprocess.PIPE, text=True).stdout
    executables = (json.loads(line).get("executable") for line in output.splitlines())
    return next(str(path) for path in executables if path)


def build_wheel(
    wheel_directory: str, config_settings: dict[str, Any] | None = None, metadata_directory: str | None = None
) -> str:
    """Builds the wheel, and returns its name."""
    bundled = _PROJECT / "pandora_db" / "pandora"
    shutil.copy(os.environ.get("PANDORA_COMMAND") or _build_command(), bundled)
    try:
        return str(maturin.build_wheel(wheel_directory, config_settings, metadata_directory))
    finally:
        bundled.unlink()


get_requires_for_build_wheel = maturin.get_requires_for_build_wheel
prepare_metadata_for_build_wheel = maturin.prepare_metadata_for_build_wheel
