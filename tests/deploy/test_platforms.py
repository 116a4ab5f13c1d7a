"""The example app, started as its image would be, with each platform's variables and signal. Its buckets are in MinIO."""

import json
import re
import shutil
import signal
import subprocess
import tomllib
import urllib.request
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import pytest

from launch import NOWHERE, OFFLINE, Daemon, Launch, as_kubelet
from servers import free_port, server, wait_until
from tools import APP, BINARY, DEADLINE, DEPLOY, EXAMPLE, documents

SOURCE = DEPLOY / "example-app"
USER, PASSWORD = "test-user", "test-password"


@dataclass
class Platform:
    env: dict[str, str]
    stop_signal: signal.Signals
    seconds_until_kill: int


def cloud_run() -> Platform:
    (container,) = documents((SOURCE / "cloud-run.yaml").read_text())[0]["spec"]["template"]["spec"]["containers"]
    launch = as_kubelet(container | {"args": []}, {"archiver-notify": {"latest": NOWHERE}})
    # zeropg's client for Google's storage cannot be pointed at another server.
    return Platform(launch.replace("gs://", "s3://").env, signal.SIGTERM, 10)


def fly() -> Platform:
    config = tomllib.loads((SOURCE / "fly.toml").read_text())
    return Platform(config["env"], signal.Signals[config["kill_signal"]], config["kill_timeout"])


def image_command() -> list[str]:
    lines = re.findall(r"^(?:ENTRYPOINT|CMD) (.*)$", (SOURCE / "Dockerfile").read_text(), re.MULTILINE)
    return [word for line in lines for word in json.loads(line)]


def ask(url: str, method: str = "GET") -> bytes | None:
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with direct.open(urllib.request.Request(url, method=method), timeout=DEADLINE) as response:
            return bytes(response.read())
    except OSError:
        return None


@pytest.fixture
def s3(tmp_path: Path) -> Iterator[str]:
    for bucket in ["my-app", "my-backups"]:
        (tmp_path / "data" / bucket).mkdir(parents=True)
    address = f"127.0.0.1:{free_port()}"
    env = {"MINIO_ROOT_USER": USER, "MINIO_ROOT_PASSWORD": PASSWORD, "MINIO_UPDATE": "off", "MINIO_BROWSER": "off"}
    with server(tmp_path, "minio", "server", "data", "--address", address, env=env | {"HOME": str(tmp_path)}):
        wait_until("MinIO is ready", lambda: ask(f"http://{address}/minio/health/cluster") is not None)
        yield f"http://{address}"
    shutil.rmtree(tmp_path / "data")


@pytest.mark.parametrize("platform", [cloud_run(), fly()], ids=["cloud-run", "fly"])
def test_the_example_heals_its_bucket_serves_and_leaves_no_commit_behind(
    platform: Platform, s3: str, tmp_path: Path
) -> None:
    (program, *args), port, log = image_command(), free_port(), tmp_path / "app.log"
    stores = {"AWS_ACCESS_KEY_ID": USER, "AWS_SECRET_ACCESS_KEY": PASSWORD, "AWS_ENDPOINT_URL_S3": s3}
    stores |= {"AWS_REGION": "us-east-1", "ARCHIVER_SECONDARY_ENDPOINT": s3, "ARCHIVER_SECONDARY_REGION": "us-east-1"}
    host = {"HOST": "127.0.0.1", "PORT": str(port), "HOME": str(tmp_path), "TMPDIR": str(tmp_path)}
    launch = Launch(args, platform.env | stores | host)
    assert program == BINARY.name and launch.grace_seconds() < platform.seconds_until_kill
    launch.execute("backup-once", f"--primary={EXAMPLE}").run()

    with log.open("wb") as output:
        process = subprocess.Popen([BINARY, *args], env=OFFLINE | launch.env, cwd=APP, stdout=output, stderr=output)
    running, url = Daemon(process, log), f"http://127.0.0.1:{port}"
    try:
        running.wait_until("the app answers", lambda: ask(url))
        # The first commit after a restore needs a whole backup, whose time depends on the machine's load.
        running.wait_until("its first commit is backed up", lambda: "backed up commit 1" in log.read_text())
        assert ask(url, "POST") == b'{"visits":1}'
        process.send_signal(platform.stop_signal)
        assert process.wait(DEADLINE) == 0
    finally:
        # A kill would leave the app running.
        process.terminate()
        process.wait(DEADLINE)
        print(log.read_text())
    assert "so it was restored" in log.read_text()
    status = json.loads(launch.execute("status", "--json").run())
    assert (status["state"], status["commit"]["commitSeq"]) == ("current", 2)
