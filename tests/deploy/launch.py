"""Runs the real binary with the arguments and variables that a deployment gives it."""

import json
import os
import re
import socket
import subprocess
import tempfile
import time
import urllib.request
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from pathlib import Path

from tools import BINARY, DEADLINE, Doc

# A store that a test forgets to redirect meets a socket of ours that never listens, and so does a client that would ask
# for cloud metadata.
REFUSING = socket.socket()
REFUSING.bind(("127.0.0.1", 0))
NOWHERE = f"http://127.0.0.1:{REFUSING.getsockname()[1]}"
# The daemon logs the port that it was given.
ANY_PORT = "127.0.0.1:0"
OFFLINE = {
    "PATH": os.environ["PATH"],
    "AWS_EC2_METADATA_DISABLED": "true",
    "AWS_ENDPOINT_URL": NOWHERE,
    "AWS_ACCESS_KEY_ID": "unused",
    "AWS_SECRET_ACCESS_KEY": "unused",
    "STORAGE_EMULATOR_HOST": NOWHERE,
    "GCE_METADATA_HOST": NOWHERE.removeprefix("http://"),
    "GCE_METADATA_IP": NOWHERE.removeprefix("http://"),
    "GOOGLE_BEARER_TOKEN": "unused",
    "AZURE_STORAGE_ENDPOINT": NOWHERE,
    "IDENTITY_ENDPOINT": NOWHERE,
    "AZURE_STORAGE_TOKEN": "unused",
}


@dataclass
class Launch:
    args: list[str]
    env: dict[str, str]

    def replace(self, old: str, new: str | Path) -> "Launch":
        """As a user edits an example."""
        assert any(old in text for text in [*self.args, *self.env.values()]), f"{old} is not in {self}"
        args = [arg.replace(old, str(new)) for arg in self.args]
        return Launch(args, {name: value.replace(old, str(new)) for name, value in self.env.items()})

    def execute(self, *args: str) -> "Launch":
        """Another command in the same container."""
        return Launch(list(args), self.env)

    def run(self, expect: int = 0) -> str:
        command = [str(BINARY), *self.args]
        env = OFFLINE | self.env
        done = subprocess.run(command, env=env, cwd="/", capture_output=True, text=True, timeout=DEADLINE, check=False)
        assert done.returncode == expect, done.stdout + done.stderr
        return done.stdout if expect == 0 else done.stderr

    def setting(self, name: str) -> str:
        typed = [arg.split("=", 1)[1] for arg in self.args if arg.startswith(f"--{name}=")]
        return typed[0] if typed else self.env["ARCHIVER_" + name.upper().replace("-", "_")]

    def grace_seconds(self) -> int:
        return int(self.setting("grace-period").removesuffix("s"))


def expand(text: str, env: dict[str, str]) -> str:
    """The kubelet's rule: $$ is $, $(NAME) is that variable if it is set, and all else stays."""
    return re.sub(r"\$\$|\$\(([^)]*)\)", lambda it: "$" if it[1] is None else env.get(it[1], it[0]), text)


def as_kubelet(container: Doc, secrets: dict[str, dict[str, str]] | None = None, index: int | None = None) -> Launch:
    env: dict[str, str] = {}
    if secrets is not None:
        for source in container.get("envFrom", []):
            env |= {source["prefix"] + key: value for key, value in secrets[source["secretRef"]["name"]].items()}
    for variable in container["env"]:
        if "value" in variable:
            env[variable["name"]] = expand(variable["value"], env)
        else:
            source = variable["valueFrom"]["secretKeyRef"]
            env[variable["name"]] = (secrets or {})[source["name"]][source["key"]]
    if index is not None:
        env["JOB_COMPLETION_INDEX"] = str(index)
    return Launch([expand(arg, env) for arg in container["args"]], env)


def commits(secondary: Path) -> list[int]:
    index = secondary / "backups/index.json"
    return [entry["commitSeq"] for entry in json.loads(index.read_text())["backups"]] if index.exists() else []


@dataclass
class Daemon:
    process: subprocess.Popen[bytes]
    log: Path

    def addresses(self) -> list[str]:
        return re.findall(r"listening on (http://[\d.:]+)\D", self.log.read_text())

    def get(self, path: str) -> str:
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(self.addresses()[0] + path, timeout=DEADLINE) as response:
            return str(response.read().decode())

    def wait_until(self, what: str, condition: Callable[[], object]) -> None:
        end = time.monotonic() + DEADLINE
        while not condition():
            assert self.process.poll() is None, f"the daemon ended before {what}"
            assert time.monotonic() < end, f"gave up waiting until {what}"
            time.sleep(0.05)


@contextmanager
def serving(launch: Launch) -> Iterator[Daemon]:
    """A daemon that is set to listen on ANY_PORT. It must end with 0 on SIGTERM."""
    with tempfile.NamedTemporaryFile() as log:
        process = subprocess.Popen([BINARY, *launch.args], env=OFFLINE | launch.env, cwd="/", stdout=log, stderr=log)
        running = Daemon(process, Path(log.name))
        try:
            running.wait_until("it listens", running.addresses)
            yield running
            process.terminate()
            assert process.wait(DEADLINE) == 0
        finally:
            process.kill()
            process.wait()
            print(running.log.read_text())


def daemon(launch: Launch, port: int) -> AbstractContextManager[Daemon]:
    """A daemon that is set to listen on `port` of every interface, moved to loopback."""
    assert launch.setting("listen") == f":{port}"
    return serving(launch.replace(f":{port}", ANY_PORT))
