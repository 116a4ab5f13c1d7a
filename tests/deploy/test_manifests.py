"""What Kubernetes is given: the chart in each mode, and the plain manifests."""

import re
from pathlib import Path

import pytest

from chart import CHART, DAEMONS, MODES, OLDEST_KUBERNETES, container, only, pod, render, source
from launch import as_kubelet
from tools import DEPLOY, ROOT, TOOLS, Doc, Refused, documents, run, write

PLAIN = sorted((DEPLOY / "kubernetes").iterdir())


def everything(mode: str) -> Doc:
    return {
        "image": {"repository": "registry.example.com/a", "tag": "1.10", "pullPolicy": "Always"},
        "imagePullSecrets": [{"name": "pull"}],
        "primary": {"url": "s3://a", "endpoint": "https://s3.example.com", "region": "auto", "existingSecret": "123"},
        "secondary": {"url": "az://b", "existingSecret": "true"},
        "copy": {"url": "gs://c", "existingSecret": "1.5"} if mode in DAEMONS else {},
        "notify": {"existingSecret": "1", "key": "2", "existingClaim": "3"},
        "fullnameOverride": "backups",
        "priorityClassName": "4",
        "schedule": "*/5 * * * *",
        "deadlineSeconds": 2_000_000,
        "shards": 3 if mode == "fleet" else 1,
        "settings": {"keep-last": 3},
        "serviceAccount": {"annotations": {"eks.amazonaws.com/role-arn": "arn:aws:iam::123456789012:role/archiver"}},
        "serviceMonitor": {"enabled": mode in DAEMONS, "labels": {"release": "prometheus"}},
        "prometheusRule": {"enabled": True, "labels": {"release": "prometheus"}},
        "extraEnv": [{"name": "A", "valueFrom": {"secretKeyRef": {"name": "a", "key": "b"}}}],
        "extraVolumes": [{"name": "cold", "persistentVolumeClaim": {"claimName": "cold"}}],
        "extraVolumeMounts": [{"name": "cold", "mountPath": "/backups"}],
        "podSecurityContext": {"fsGroup": 1_000_650_000},
        "podLabels": {"azure.workload.identity/use": "true", "cold-archiver/instance": "other"},
        "podAnnotations": {"note": "a: b\n# c"},
        "nodeSelector": {"pool": "1"},
        "tolerations": [{"operator": "Exists"}],
        "affinity": {"nodeAffinity": {"preferredDuringSchedulingIgnoredDuringExecution": []}},
    }


@pytest.fixture(scope="module")
def full() -> dict[str, list[Doc]]:
    return {mode: render(mode, everything(mode)) for mode in MODES}


@pytest.fixture(scope="module")
def examples(full: dict[str, list[Doc]]) -> list[list[Doc]]:
    return [*full.values(), *map(render, MODES), *(documents(path.read_text()) for path in PLAIN)]


@pytest.mark.parametrize("mode", MODES)
def test_helm_3_and_4_pass_the_chart_and_render_it_alike(mode: str, full: dict[str, list[Doc]]) -> None:
    with source(mode, everything(mode)) as arguments:
        for helm in ["helm3", "helm4"]:
            run(TOOLS / helm, "lint", "--strict", *arguments, *OLDEST_KUBERNETES)
    assert render(mode, everything(mode), helm="helm3") == full[mode]


@pytest.mark.parametrize("version", ["1.29", "1.37"])
def test_every_resource_fits_the_kubernetes_schema(version: str, examples: list[list[Doc]], tmp_path: Path) -> None:
    # The validator has no schema for the Prometheus Operator's resources.
    docs = [doc for docs in examples for doc in docs if not doc["apiVersion"].startswith("monitoring.coreos.com/")]
    report = run(TOOLS / "kubernetes-validate", "--strict", "-k", version, write(tmp_path / "all.yaml", *docs))
    assert report.count(" passed for resource ") == len(docs), report


def test_every_pod_meets_the_restricted_profile_and_has_a_memory_limit(examples: list[list[Doc]]) -> None:
    for docs in examples:
        spec, archiver = pod(docs)["spec"], container(docs)
        assert archiver["securityContext"] == {
            "runAsNonRoot": True,
            "allowPrivilegeEscalation": False,
            "readOnlyRootFilesystem": True,
            "capabilities": {"drop": ["ALL"]},
            "seccompProfile": {"type": "RuntimeDefault"},
        }
        assert not spec.keys() & {"hostNetwork", "hostPID", "hostIPC"}
        volumes = spec.get("volumes", [])
        assert all(volume.keys() <= {"name", "emptyDir", "persistentVolumeClaim"} for volume in volumes)
        assert {mount["name"] for mount in archiver.get("volumeMounts", [])} == {volume["name"] for volume in volumes}
        assert archiver["resources"]["limits"]["memory"].endswith("Mi")


def test_a_sidecar_is_native_and_has_no_probe_that_holds_up_the_app(examples: list[list[Doc]]) -> None:
    sidecars = [sidecar for docs in examples for sidecar in pod(docs)["spec"].get("initContainers", [])]
    assert len(sidecars) == 3
    for sidecar in sidecars:
        assert sidecar["restartPolicy"] == "Always"
        assert not sidecar.keys() & {"startupProbe", "readinessProbe"}


@pytest.mark.parametrize("mode", DAEMONS)
def test_the_service_monitor_leads_to_the_daemons_port(mode: str, full: dict[str, list[Doc]]) -> None:
    monitor, service = only(full[mode], "ServiceMonitor"), only(full[mode], "Service")
    assert monitor["metadata"]["labels"]["release"] == "prometheus"
    assert monitor["spec"]["selector"]["matchLabels"].items() <= service["metadata"]["labels"].items()
    assert service["spec"]["selector"].items() <= pod(full[mode])["metadata"]["labels"].items()
    (endpoint,), (port,) = monitor["spec"]["endpoints"], service["spec"]["ports"]
    assert endpoint["port"] == port["name"]
    assert f"--listen=:{port['targetPort']}" in container(full[mode])["args"]


def test_workload_identity_reaches_the_pod(full: dict[str, list[Doc]]) -> None:
    account, template = only(full["cronjob"], "ServiceAccount")["metadata"], pod(full["cronjob"])
    assert account["annotations"] == everything("cronjob")["serviceAccount"]["annotations"]
    assert template["spec"]["serviceAccountName"] == account["name"]
    assert template["metadata"]["labels"]["azure.workload.identity/use"] == "true"

    docs = render("cronjob", {"serviceAccount": {"create": False, "name": "mine"}})
    assert [doc["kind"] for doc in docs] == ["CronJob"]
    assert pod(docs)["spec"]["serviceAccountName"] == "mine"


@pytest.mark.parametrize("helm", ["helm3", "helm4"])
def test_a_users_values_reach_the_program_as_they_were_written(helm: str) -> None:
    texts = [
        "$(ARCHIVER_PRIMARY) $$ $",
        "\"a\" 'b' \\n",
        "a\n- --no-retention",
        "{{ .Release }} %s #",
        "é\x85\t ",
        "010",
    ]
    settings = {
        "sql": texts,
        "heartbeat-url": texts[0],
        "keep-last": 9_007_199_254_740_991,
        "window-days": 1_000_000,
        "gfs-daily": 0,
        "json": True,
        "verbose": False,
        "codec": "",
        "level": None,
    }
    values = {"settings": settings, "secondary": {"url": "/" + "".join(texts), "region": "no"}}
    launch = as_kubelet(container(render("sidecar", values, helm=helm)))
    assert launch.args[launch.args.index("--listen=:9464") + 1 :] == [
        "--gfs-daily=0",
        f"--heartbeat-url={texts[0]}",
        "--json",
        "--keep-last=9007199254740991",
        *(f"--sql={text}" for text in texts),
        "--window-days=1000000",
    ]
    assert launch.env["ARCHIVER_SECONDARY"] == "/" + "".join(texts)
    assert launch.env["ARCHIVER_SECONDARY_REGION"] == "no"


@pytest.mark.parametrize(
    ("mode", "values", "named"),
    [
        ("cronjob", {"image": {}}, "image.repository is required"),
        ("cronjob", {"secondary": {}}, "secondary.url is required"),
        ("cronjob", {"retention": {"keep-last": 3}}, "retention"),
        ("cronjob", {"schedule": "0 0 1 * * *"}, "schedule"),
        ("cronjob", {"settings": {"keepLast": 3}}, "keepLast"),
        ("cronjob", {"settings": {"keep-last": 2**53 + 1}}, "keep-last"),
        ("cronjob", {"settings": {"keep-last": 1.5}}, "keep-last"),
        ("cronjob", {"settings": {"secondary": "/a"}}, "use the value secondary.url"),
        ("cronjob", {"shards": 2}, "shards needs mode: fleet"),
        ("cronjob", {"serviceMonitor": {"enabled": True}}, "serviceMonitor needs mode"),
        ("cronjob", {"serviceAccount": {"create": False}}, "serviceAccount.name is required"),
        ("fleet", {"settings": {"shard": "0/2"}}, "use the value shards"),
        ("cronjob", {"settings": {"follow-wal": True}}, "follow-wal needs mode: deployment"),
        ("fleet", {"settings": {"copy-keep-last": 3}}, "copy-keep-last needs mode: deployment"),
        ("cronjob", {"copy": {"url": "/a"}}, "copy needs mode"),
        ("deployment", {"copy": {"existingSecret": "a"}}, "copy.url is required"),
        ("deployment", {"settings": {"require-primary": True}}, "require-primary needs mode: cronjob"),
        ("deployment", {"settings": {"notify": "https://example.com/a"}}, "use the value notify.existingSecret"),
        ("sidecar", {"settings": {"restore-if-absent": True}}, "an init container that runs"),
        ("deployment", {"settings": {"restore-if-absent": True}}, "an init container that runs"),
        ("cronjob", {"fullnameOverride": "My Backups"}, "fullnameOverride"),
        ("daemon", {}, "mode"),
    ],
)
def test_a_wrong_value_is_refused_by_name(mode: str, values: Doc, named: str) -> None:
    with pytest.raises(Refused, match=named):
        render(mode, values)


def test_any_release_name_gives_a_valid_name_of_its_own() -> None:
    releases = ["a" * 52 + "b", "a" * 52 + "c", "1.10"]
    names = {only(render("deployment", release=it), "Service")["metadata"]["name"] for it in releases}
    assert len(names) == len(releases)
    assert all(re.fullmatch("[a-z][a-z0-9-]{0,50}[a-z0-9]", name) for name in names), names


def test_the_name_and_the_priority_can_be_chosen(full: dict[str, list[Doc]]) -> None:
    assert {doc["metadata"]["name"] for doc in full["deployment"]} == {"backups"}
    assert pod(full["fleet"])["spec"]["priorityClassName"] == "4"


def test_a_job_is_tried_again_even_if_that_repeats_its_message(full: dict[str, list[Doc]]) -> None:
    forgetful = render("cronjob", {"notify": {"existingSecret": "chat"}})
    jobs = [only(docs, "CronJob")["spec"]["jobTemplate"]["spec"] for docs in [forgetful, full["cronjob"]]]
    assert [job["backoffLimit"] for job in jobs] == [3, 3]


def test_the_image_and_the_limit_follow_the_work() -> None:
    def chosen(mode: str, settings: Doc, **values: Doc) -> tuple[str, str]:
        archiver = container(render(mode, {"settings": settings, **values}))
        return archiver["image"].split(":")[1].partition("-")[2], archiver["resources"]["limits"]["memory"]

    assert chosen("cronjob", {}) == ("", "192Mi")
    assert chosen("fleet", {"transfers": 4}) == ("", "480Mi")
    assert chosen("deployment", {"fleet": True}) == ("", "288Mi")
    assert chosen("deployment", {"drill-schedule": "@daily"}) == ("drill", "768Mi")
    assert chosen("cronjob", {"method": "checkpoint"}, resources={"limits": {"memory": "3Gi"}}) == ("drill", "3Gi")


def test_every_image_tag_is_the_programs_version(examples: list[list[Doc]]) -> None:
    (version,) = re.findall(r'^version = "(.*)"$', (ROOT / "Cargo.toml").read_text(), re.MULTILINE)
    assert documents((CHART / "Chart.yaml").read_text())[0]["appVersion"] == version
    assert {container(docs)["image"].split(":")[1] for docs in examples[len(MODES) :]} == {version}
