"""Installs each mode of the chart on a real control plane. It has no kubelet, so pods are admitted and never start."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest

from chart import DAEMONS, MODES, source
from servers import free_port, server, wait_until
from tools import TOOLS, Doc, Refused, run, write

# With this name and two digits in a shard's number, an uncut name makes a host name that is too long.
RELEASES = {mode: mode.ljust(40, "x") for mode in MODES}
SHARDS = 12


@dataclass
class Cluster:
    home: Path

    def kubectl(self, *args: str) -> str:
        flags = [f"--kubeconfig={self.home}/kubeconfig", f"--cache-dir={self.home}/cache", "--namespace=apps"]
        return run(TOOLS / "kubectl", *flags, *args)

    def is_ready(self) -> bool:
        try:
            return self.kubectl("get", "--raw=/readyz") == "ok"
        except Refused:
            return False

    def install(self, mode: str, values: Doc) -> None:
        with source(mode, values) as arguments:
            command = ["install", RELEASES[mode], f"--kubeconfig={self.home}/kubeconfig"]
            run("env", f"KUBECACHEDIR={self.home}/cache", TOOLS / "helm4", *command, *arguments)

    def items(self, kind: str, *flags: str) -> list[Doc]:
        return list(json.loads(self.kubectl("get", kind, "--output=json", *flags))["items"])


def write_credentials(home: Path, port: int) -> None:
    run("openssl", "genrsa", "-out", home / "accounts.key", "2048")
    (home / "tokens.csv").write_text("test-token,admin,admin,system:masters\n")
    address = {"server": f"https://127.0.0.1:{port}", "certificate-authority": "certs/apiserver.crt"}
    config = {
        "clusters": [{"name": "test", "cluster": address}],
        "users": [{"name": "test", "user": {"token": "test-token"}}],
        "contexts": [{"name": "test", "context": {"cluster": "test", "user": "test"}}],
        "current-context": "test",
    }
    write(home / "kubeconfig", config).chmod(0o600)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Cluster]:
    cluster, port = Cluster(tmp_path_factory.mktemp("cluster")), free_port()
    clients, peers = (f"http://127.0.0.1:{free_port()}" for _ in range(2))
    write_credentials(cluster.home, port)
    etcd = f"""--data-dir=etcd --unsafe-no-fsync --listen-client-urls={clients} --advertise-client-urls={clients}
        --listen-peer-urls={peers} --initial-advertise-peer-urls={peers} --initial-cluster=default={peers}"""
    api = f"""--etcd-servers={clients} --bind-address=127.0.0.1 --advertise-address=127.0.0.1 --secure-port={port}
        --endpoint-reconciler-type=none --cert-dir=certs --token-auth-file=tokens.csv --authorization-mode=RBAC
        --service-account-issuer=https://127.0.0.1:{port} --service-account-key-file=accounts.key
        --service-account-signing-key-file=accounts.key --service-cluster-ip-range=10.96.0.0/24"""
    controllers = """--kubeconfig=kubeconfig --leader-elect=false --secure-port=0
        --controllers=deployment,replicaset,job,cronjob,serviceaccount"""
    with server(cluster.home, "etcd", *etcd.split()), server(cluster.home, "kube-apiserver", *api.split()):
        wait_until(f"the API server in {cluster.home} is ready", cluster.is_ready)
        with server(cluster.home, "kube-controller-manager", *controllers.split()):
            cluster.kubectl("create", "namespace", "apps")
            cluster.kubectl("label", "namespace", "apps", "pod-security.kubernetes.io/enforce=restricted")
            cluster.kubectl("create", "priorityclass", "backups", "--value=1000")
            yield cluster


@pytest.mark.parametrize("mode", MODES)
def test_each_mode_installs_and_its_pods_are_admitted(mode: str, cluster: Cluster) -> None:
    count = SHARDS if mode == "fleet" else 1
    values = {
        "shards": count,
        "priorityClassName": "backups",
        "notify": {"existingSecret": "chat"},
        "copy": {"url": "s3://my-copies/db", "existingSecret": "copy"} if mode in DAEMONS else {},
    }
    cluster.install(mode, values)
    (ours,) = cluster.items("service,cronjob", f"--selector=app.kubernetes.io/instance={RELEASES[mode]}")
    name = ours["metadata"]["name"]
    if mode not in DAEMONS:
        # The controller makes up for a missed run at once, and names that Job as it names any other.
        missed = {"status": {"lastScheduleTime": f"{datetime.now(UTC) - timedelta(hours=2):%FT%TZ}"}}
        cluster.kubectl("patch", "cronjob", name, "--subresource=status", "--type=merge", "-p", json.dumps(missed))

    def has_pods() -> bool:
        refusals = cluster.items("events", "--field-selector=reason=FailedCreate")
        # A pod can come a moment before its service account.
        assert not [it["message"] for it in refusals if "serviceaccount" not in it["message"]]
        return len(cluster.items("pods", f"--selector=cold-archiver/instance={name}")) == count

    wait_until("its pods are admitted", has_pods)
