"""Renders the chart with real Helm; the sidecar through a parent chart."""

import json
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from tools import ROOT, TOOLS, Doc, documents, run

CHART = ROOT / "helm/cold-archiver"
PARENT = ROOT / "tests/deploy/parent"
MODES = ["cronjob", "fleet", "deployment", "sidecar"]
DAEMONS = ["deployment", "sidecar"]
OLDEST_KUBERNETES = ["--kube-version", "1.29.0"]
REQUIRED: Doc = {
    "image": {"repository": "registry.example.com/cold-archiver"},
    "primary": {"url": "s3://my-app/db"},
    "secondary": {"url": "s3://my-backups/db"},
}


@contextmanager
def source(mode: str, values: Doc) -> Iterator[list[str | Path]]:
    """Helm's arguments for the chart and the values."""
    values = REQUIRED | values | {"mode": mode}
    with tempfile.TemporaryDirectory() as scratch:
        chart = CHART
        if mode == "sidecar":
            chart = shutil.copytree(PARENT, Path(scratch, "parent"))
            shutil.copytree(CHART, chart / "charts/cold-archiver")
            values = {"archiver": values}
        file = Path(scratch, "values.json")
        file.write_text(json.dumps(values, ensure_ascii=True))
        yield [chart, "--values", file, "--namespace", "apps"]


def render(mode: str, values: Doc | None = None, *flags: str, helm: str = "helm4", release: str = "db") -> list[Doc]:
    with source(mode, values or {}) as arguments:
        return documents(run(TOOLS / helm, "template", release, *arguments, *OLDEST_KUBERNETES, *flags))


def only(docs: list[Doc], *kinds: str) -> Doc:
    (doc,) = (doc for doc in docs if doc["kind"] in kinds)
    return doc


def pod(docs: list[Doc]) -> Doc:
    spec = only(docs, "CronJob", "Deployment", "Job")["spec"]
    template: Doc = spec.get("jobTemplate", {"spec": spec})["spec"]["template"]
    return template


def container(docs: list[Doc]) -> Doc:
    spec = pod(docs)["spec"]
    found: list[Doc] = [it for it in spec.get("initContainers", []) + spec["containers"] if it["name"] == "archiver"]
    assert len(found) == 1
    return found[0]
