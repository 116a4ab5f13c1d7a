"""Each mode of the chart and each plain manifest backs up the example database."""

import json
import shutil
from pathlib import Path

import pytest

from chart import DAEMONS, container, only, pod, render
from launch import Launch, as_kubelet, commits, daemon
from tools import DEPLOY, EXAMPLE, Doc, documents

SETTINGS = {"window-days": 14, "gfs-monthly": 12, "log-format": "json"}


def plain(name: str) -> list[Doc]:
    return documents((DEPLOY / "kubernetes" / name).read_text())


def workload(name: str) -> list[Doc]:
    return plain(name) if name.endswith(".yaml") else render(name, {"settings": SETTINGS})


def between(docs: list[Doc], primary: Path, secondary: Path, index: int | None = None) -> Launch:
    launch = as_kubelet(container(docs), index=index)
    return launch.replace("s3://my-app/db", primary).replace("s3://my-backups/db", secondary)


@pytest.mark.parametrize("name", ["cronjob", "cronjob.yaml"])
def test_a_cronjob_takes_a_backup(name: str, tmp_path: Path) -> None:
    between(workload(name), EXAMPLE, tmp_path).run()
    assert commits(tmp_path) == [4]


def test_a_misspelt_setting_fails_the_job_without_a_retry(tmp_path: Path) -> None:
    docs = render("cronjob", {"settings": {"retention-days": 3}})
    assert "--retention-days" in between(docs, EXAMPLE, tmp_path).run(expect=2)
    rules = only(docs, "CronJob")["spec"]["jobTemplate"]["spec"]["podFailurePolicy"]["rules"]
    assert any(rule["action"] == "FailJob" and 2 in rule["onExitCodes"]["values"] for rule in rules)


@pytest.mark.parametrize("name", [*DAEMONS, "sidecar.yaml"])
def test_a_daemon_takes_a_backup_answers_its_probes_and_stops_in_time(name: str, tmp_path: Path) -> None:
    docs = workload(name)
    archiver, launch = container(docs), between(docs, EXAMPLE, tmp_path)
    (port,) = archiver["ports"]
    probes = [archiver[key]["httpGet"] for key in archiver if key.endswith("Probe")]
    assert {probe["port"] for probe in probes} == {port["name"]}
    assert launch.grace_seconds() < pod(docs)["spec"]["terminationGracePeriodSeconds"]
    with daemon(launch, port["containerPort"]) as running:
        running.wait_until("there is a backup", lambda: commits(tmp_path) == [4])
        for probe in probes:
            running.get(probe["path"])
        assert len(json.loads(launch.execute("list", "--json").run())["backups"]) == 1


def test_a_sidecar_with_default_values_archives_the_last_commit_at_its_exit(tmp_path: Path) -> None:
    primary, cold = shutil.copytree(EXAMPLE, tmp_path / "primary"), tmp_path / "cold"
    last = json.loads((EXAMPLE / "manifest.json").read_text())
    earlier = last | {"commitSeq": 3, "walSegments": last["walSegments"][:3]}
    (primary / "manifest.json").write_text(json.dumps(earlier))
    with daemon(between(render("sidecar", {"schedule": "@yearly"}), primary, cold), 9464) as running:
        running.wait_until("there is a backup", lambda: "the backup succeeded" in running.log.read_text())
        shutil.copy(EXAMPLE / "manifest.json", primary)
    assert commits(cold) == [3, 4]


def test_the_pods_of_a_fleet_back_up_each_database_once(tmp_path: Path) -> None:
    primary, tenants = tmp_path / "primary", [f"tenant-{number}" for number in range(4)]
    for tenant in tenants:
        shutil.copytree(EXAMPLE, primary / tenant)
    docs = render("fleet", {"shards": 2, "settings": SETTINGS | {"transfers": 1}})
    job = only(docs, "CronJob")["spec"]["jobTemplate"]["spec"]
    assert job["completionMode"] == "Indexed"
    shares = []
    for index in range(job["completions"]):
        secondary = tmp_path / f"cold-{index}"
        between(docs, primary, secondary, index).run()
        shares.append([tenant for tenant in tenants if commits(secondary / tenant) == [4]])
    assert len(shares) == 2 and all(shares)
    assert sorted(shares[0] + shares[1]) == tenants


def test_a_deployment_follows_the_wal_of_a_fleet(tmp_path: Path) -> None:
    primary, cold = shutil.copytree(EXAMPLE, tmp_path / "primary/tenant").parent, tmp_path / "cold"
    docs = render("deployment", {"settings": {"fleet": True, "follow-wal": True, "idle-poll-interval": "1s"}})
    with daemon(between(docs, primary, cold), 9464) as running:
        passed = 'runs_total{task="wal",result="success"} 1'
        running.wait_until("there is WAL", lambda: passed in running.get("/metrics"))
    assert commits(cold / "tenant") == [4]


def test_the_restore_job_makes_a_primary_that_can_be_backed_up(tmp_path: Path) -> None:
    cold, restored, again = tmp_path / "cold", tmp_path / "restored", tmp_path / "again"
    between(plain("cronjob.yaml"), EXAMPLE, cold).run()
    launch = as_kubelet(container(plain("restore-job.yaml")))
    launch.replace("s3://my-app/db-restored", restored).replace("s3://my-backups/db", cold).run()
    between(plain("cronjob.yaml"), restored, again).run()
    assert len(commits(again)) == 1
