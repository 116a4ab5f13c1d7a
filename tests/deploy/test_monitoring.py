"""The alerts, the chart's rules and the dashboard, against the metrics of a real daemon."""

import json
import re
import shutil
from pathlib import Path

import pytest

from chart import CHART, container, only, render
from launch import as_kubelet, daemon
from tools import DEPLOY, ENGINE, EXAMPLE, ROOT, TOOLS, Doc, documents, run, write

PROMTOOL = TOOLS / "promtool"
ALERTS = DEPLOY / "prometheus/alerts.yml"
DASHBOARD = json.loads((DEPLOY / "grafana/dashboard.json").read_text())
QUERIES: list[Doc] = [target for panel in DASHBOARD["panels"] for target in panel["targets"]]
# Prometheus adds these to what it scrapes.
TARGET_LABELS = {"job", "instance"}


def scrape(primary: Path, secondary: Path, settings: Doc, until: list[str]) -> str:
    values = {"primary": {"url": str(primary)}, "secondary": {"url": str(secondary)}, "settings": settings}
    with daemon(as_kubelet(container(render("deployment", values))), 9464) as running:
        pages: list[str] = []

        def is_complete() -> bool:
            pages.append(running.get("/metrics"))
            return all(text in pages[-1] for text in until)

        running.wait_until(f"it shows {until}", is_complete)
        return pages[-1]


@pytest.fixture(scope="module")
def metrics(tmp_path_factory: pytest.TempPathFactory) -> list[str]:
    """The pages of a daemon with every task, and of a fleet that has a database whose snapshot is missing."""
    scratch = tmp_path_factory.mktemp("metrics")
    tasks = {"verify-schedule": "@yearly", "drill-schedule": "@yearly", "follow-wal": True, "engine-dir": ENGINE}
    (scratch / "fleet/broken").mkdir(parents=True)
    shutil.copy(EXAMPLE / "manifest.json", scratch / "fleet/broken")
    shutil.copytree(EXAMPLE, scratch / "fleet/sound")
    named = ["archiver_database_unhealthy{", "archiver_database_unarchived_seconds{", "\narchiver_backups 1"]
    named.append("archiver_database_failing{")
    return [
        scrape(EXAMPLE, scratch / "one", tasks, ["\narchiver_backups 1", "\narchiver_wal_lag_seconds "]),
        scrape(scratch / "fleet", scratch / "many", {"fleet": True}, named),
    ]


def test_promtool_passes_the_daemons_metrics(metrics: list[str]) -> None:
    for page in metrics:
        assert run(PROMTOOL, "check", "metrics", stdin=page) == ""


def test_every_metric_and_label_that_is_queried_exists(metrics: list[str]) -> None:
    real: dict[str, set[tuple[str, str]]] = {}
    for name, labels in re.findall(r"^(\w+)(\{.*\})? ", "".join(metrics), re.MULTILINE):
        real.setdefault(name, set()).update(re.findall(r'(\w+)="(.*?)"', labels))
    # A database is named only in the state that it is in, and those are the states that are counted.
    real["archiver_database_unhealthy"] |= real["archiver_databases"]
    rules = documents(ALERTS.read_text())[0]["groups"][0]["rules"]
    uses = [(rule["expr"], rule["annotations"]["summary"]) for rule in rules if "archiver_" in rule["expr"]]
    uses += [(query["expr"], query["legendFormat"]) for query in QUERIES]
    uses += [(variable["query"], "") for variable in DASHBOARD["templating"]["list"] if variable["type"] == "query"]
    for expr, caption in uses:
        selectors = re.findall(r"(archiver_\w+)(\{.*?\})?", expr)
        assert selectors, expr
        for name, matchers in selectors:
            assert name in real, expr
            for label, values in re.findall(r'(\w+)[=!~]+"(.*?)"', matchers):
                assert label in TARGET_LABELS or {(label, value) for value in values.split("|")} <= real[name], expr
        groups = re.findall(r"(?:by|without) \((.*?)\)", expr)
        shown = re.findall(r"\{\{(?: \$labels\.)?(\w+) ?\}\}", caption)
        known = TARGET_LABELS | {label for name, _ in selectors for label, _ in real[name]}
        assert {*re.findall(r"\w+", " ".join(groups)), *shown} <= known, expr


def test_each_alert_fires_when_it_should_and_not_otherwise() -> None:
    cases = ROOT / "tests/deploy/alerts.test.yml"
    run(PROMTOOL, "check", "rules", "--lint-fatal", ALERTS)
    run(PROMTOOL, "test", "rules", cases)
    assert set(re.findall(r"alert: (\w+)", ALERTS.read_text())) == set(re.findall(r"Archiver\w+", cases.read_text()))


def test_every_query_of_the_dashboard_parses(tmp_path: Path) -> None:
    rules = [{"record": f"q{at}", "expr": it["expr"].replace("$__interval", "5m")} for at, it in enumerate(QUERIES)]
    file = write(tmp_path / "queries.yml", {"groups": [{"name": "dashboard", "rules": rules}]})
    assert f"{len(QUERIES)} rules found" in run(PROMTOOL, "check", "rules", file)


def test_the_charts_rules_are_the_same_alerts_for_its_own_release(tmp_path: Path) -> None:
    # Helm reads no file outside the chart, so it has a copy.
    assert (CHART / "files/alerts.yml").read_text() == ALERTS.read_text()
    docs = render("sidecar", {"prometheusRule": {"enabled": True, "maxLagSeconds": 2_000_000}})
    spec, job = only(docs, "PrometheusRule")["spec"], only(docs, "Service")["metadata"]["name"]
    run(PROMTOOL, "check", "rules", write(tmp_path / "rules.yml", spec))
    exprs = [rule["expr"] for rule in spec["groups"][0]["rules"]]
    assert all(0 < expr.count("{") == expr.count(f'{{namespace="apps", job="{job}"') for expr in exprs), exprs
    assert exprs[0].endswith("> 2000000")


def test_the_charts_rule_for_a_cronjob_fires_only_after_a_run_has_failed(tmp_path: Path) -> None:
    docs = render("cronjob", {"prometheusRule": {"enabled": True}})
    labels = f'{{namespace="apps", cronjob="{only(docs, "CronJob")["metadata"]["name"]}"}}'

    def case(successes: str, fires: bool) -> Doc:
        series = {"schedule": "0x59 3600x59 7200x59", "successful": successes}
        return {
            "interval": "1m",
            "input_series": [
                {"series": f"kube_cronjob_status_last_{name}_time{labels}", "values": values}
                for name, values in series.items()
            ],
            "promql_expr_test": [
                {
                    "expr": 'count(count_over_time(ALERTS{alertstate="firing"}[3h]))',
                    "eval_time": "179m",
                    "exp_samples": [{"labels": "{}", "value": 1}] if fires else [],
                }
            ],
        }

    slow, stopped, never = "_x55 3300x59 6900x59 10500x4", "_ 60x178", "_x180"
    rules = write(tmp_path / "rules.yml", only(docs, "PrometheusRule")["spec"])
    cases = {"rule_files": [str(rules)], "tests": [case(slow, False), case(stopped, True), case(never, True)]}
    run(PROMTOOL, "test", "rules", write(tmp_path / "cases.yml", cases))


def test_the_charts_rules_fire_for_a_cronjob_that_makes_no_job_is_suspended_or_is_gone(tmp_path: Path) -> None:
    docs = render("cronjob", {"prometheusRule": {"enabled": True}})
    labels = f'{{namespace="apps", cronjob="{only(docs, "CronJob")["metadata"]["name"]}"}}'

    def case(series: dict[str, str], *alerts: str) -> Doc:
        inputs = [{"series": f"kube_cronjob_{name}{labels}", "values": values} for name, values in series.items()]
        fired = [{"labels": f'{{alertname="{alert}"}}', "value": 1} for alert in alerts]
        expr = 'count by (alertname) (count_over_time(ALERTS{alertstate="firing"}[3h]))'
        check = {"expr": expr, "eval_time": "179m", "exp_samples": fired}
        return {"interval": "1m", "input_series": inputs, "promql_expr_test": [check]}

    long_ago = {"status_last_schedule_time": "0x179", "status_last_successful_time": "60x179"}
    tests = [
        case({"next_schedule_time": "3600x59 7200x59 10800x59", "spec_suspend": "0x179"}),
        case(long_ago | {"next_schedule_time": "3600x179"}, "ArchiverJobNotStarted"),
        case(long_ago | {"spec_suspend": "1x179"}, "ArchiverJobNotStarted"),
        case({}, "ArchiverJobAbsent"),
    ]
    rules = write(tmp_path / "rules.yml", only(docs, "PrometheusRule")["spec"])
    run(PROMTOOL, "test", "rules", write(tmp_path / "cases.yml", {"rule_files": [str(rules)], "tests": tests}))
