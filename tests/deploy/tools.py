"""Where things are, and how to run a tool. `.ci/checks.d/deploy` sets the variables."""

import os
import subprocess
from pathlib import Path
from typing import Any

import yaml

ROOT = Path(__file__).resolve().parents[2]
DEPLOY = ROOT / "deploy"
EXAMPLE = ROOT / "examples/primary"
BINARY = ROOT / os.environ.get("CARGO_TARGET_DIR", "target") / "debug/archiver"
TOOLS = Path(os.environ["DEPLOY_TOOLS"])
ENGINE = os.environ["DEPLOY_ENGINE"]
APP = Path(os.environ["DEPLOY_APP"])
DEADLINE = 180

Doc = dict[str, Any]


class Refused(Exception):
    """A tool's output, after it failed."""


def run(*command: str | Path, stdin: str = "", cwd: Path = ROOT) -> str:
    done = subprocess.run(command, input=stdin, cwd=cwd, capture_output=True, text=True, timeout=DEADLINE, check=False)
    if done.returncode != 0:
        raise Refused(done.stdout + done.stderr)
    return done.stdout


def documents(text: str) -> list[Doc]:
    return [doc for doc in yaml.safe_load_all(text) if doc]


def write(path: Path, *docs: Doc) -> Path:
    path.write_text(yaml.safe_dump_all(docs))
    return path
