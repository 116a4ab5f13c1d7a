"""The Dockerfile, the Compose file and the systemd unit."""

import re
import shlex
import shutil
from pathlib import Path

from launch import ANY_PORT, Launch, commits, daemon, serving
from tools import BINARY, DEPLOY, ENGINE, EXAMPLE, ROOT, TOOLS, documents, run

DOCKERFILE = DEPLOY / "Dockerfile"
UNIT = (DEPLOY / "systemd/archiver.service").read_text()


def directive(name: str) -> str:
    (value,) = re.findall(f"^{name}=(.*)$", UNIT, re.MULTILINE)
    return str(value)


def test_the_build_context_holds_all_that_cargo_reads(tmp_path: Path) -> None:
    for pattern in re.findall("^!(.*)$", (ROOT / ".dockerignore").read_text(), re.MULTILINE):
        for path in ROOT.glob(pattern):
            (shutil.copytree if path.is_dir() else shutil.copy)(path, tmp_path / path.name)
    run("cargo", "metadata", "--format-version=1", "--no-deps", "--locked", "--offline", cwd=tmp_path)
    for file in tmp_path.glob("src/**/*.rs"):
        for included in re.findall(r'include_(?:str|bytes)!\("(.*?)"\)', file.read_text()):
            assert (file.parent / included).exists(), f"{file} includes {included}"


def test_the_drill_images_engine_boots_a_backup(tmp_path: Path) -> None:
    (variable,) = re.findall(r"^ENV (\w+)=/opt/engine$", DOCKERFILE.read_text(), re.MULTILINE)
    image = Launch([], {variable: ENGINE, "ARCHIVER_SECONDARY": str(tmp_path)})
    image.execute("backup-once", f"--primary={EXAMPLE}").run()
    assert "ledger" in image.execute("drill", "--json").run()


def test_the_compose_file_backs_up_the_example_and_turns_healthy(tmp_path: Path) -> None:
    file = DEPLOY / "compose.yaml"
    run(TOOLS / "check-jsonschema", "--builtin-schema", "vendor.compose-spec", file)
    service = documents(file.read_text())[0]["services"]["archiver"]
    assert (DEPLOY / service["build"]["context"] / service["build"]["dockerfile"]).samefile(DOCKERFILE)
    (source, primary, _), (_, secondary) = (volume.split(":") for volume in service["volumes"])
    launch = Launch(service["command"], service["environment"])
    launch = launch.replace(secondary, tmp_path).replace(primary, DEPLOY / source)
    assert launch.grace_seconds() < int(service["stop_grace_period"].removesuffix("s"))
    with daemon(launch, int(service["ports"][0].rsplit(":", 1)[1])) as running:
        running.wait_until("there is a backup", lambda: commits(tmp_path) == [4])
        assert service["healthcheck"]["test"][:2] == ["CMD", "archiver"]
        launch.execute(*service["healthcheck"]["test"][2:]).run()


def test_systemd_knows_every_directive_of_the_unit(tmp_path: Path) -> None:
    unit = tmp_path / "archiver.service"
    unit.write_text(UNIT.replace("/usr/local/bin/archiver", str(BINARY)))
    # Without the flag, a directive that it does not know is only a warning.
    assert run("systemd-analyze", "verify", "--recursive-errors=no", unit) == ""


def test_the_units_command_and_config_file_take_a_backup(tmp_path: Path) -> None:
    config, cold = tmp_path / "archiver.toml", tmp_path / "cold"
    text = (DEPLOY / "systemd/archiver.toml").read_text().replace("127.0.0.1:9464", ANY_PORT)
    config.write_text(text.replace("s3://my-app/db", str(EXAMPLE)).replace("s3://my-backups/db", str(cold)))
    launch = Launch(shlex.split(directive("ExecStart"))[1:], {}).replace("/etc/archiver/archiver.toml", config)
    assert launch.grace_seconds() < int(directive("TimeoutStopSec"))
    with serving(launch) as running:
        running.wait_until("there is a backup", lambda: commits(cold) == [4])
