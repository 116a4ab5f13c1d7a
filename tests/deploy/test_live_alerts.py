"""The alerts, fed with the page of a real daemon that met the trouble before its first scrape."""

import json
import re
import shutil
import time
from pathlib import Path

import pytest

from launch import ANY_PORT, Launch, serving
from tools import DEPLOY, EXAMPLE, TOOLS, run, write

UNKNOWN = ["ArchiverStateUnknown", "ArchiverStoreUnreachable"]


class Stores:
    """A primary whose commits are all archived."""

    def __init__(self, home: Path) -> None:
        self.home, self.primary, self.cold = home, shutil.copytree(EXAMPLE, home / "primary"), home / "cold"
        self.launch = Launch([], {"ARCHIVER_PRIMARY": str(self.primary), "ARCHIVER_SECONDARY": str(self.cold)})
        self.launch.execute("archive-wal").run()

    def start_new_generation(self) -> None:
        manifest = self.primary / "manifest.json"
        manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"generation": "0123456789abcdef"}))

    def scrape(self, flags: list[str], *until: str) -> str:
        """The first page that has a line for each of the patterns."""
        with serving(self.launch.execute("run", "--schedule=@yearly", f"--listen={ANY_PORT}", *flags)) as running:
            pages: list[str] = []

            def is_complete() -> bool:
                pages.append(running.get("/metrics"))
                return all(re.search(f"^archiver_{line}", pages[-1], re.MULTILINE) for line in until)

            running.wait_until(f"it shows {until}", is_complete)
            return pages[-1]

    def expect(self, page: str, alerts: list[str], later: list[str], database: str = "") -> None:
        """Scrapes `page` for two hours. `alerts` fire after 20 minutes, and `later` after 70."""
        series, now = [{"series": 'up{job="cold-archiver"}', "values": "1x120"}], time.time()
        for name, labels, text in re.findall(r"^(\w+)(?:\{(.*)\})? (\S+)$", page, re.MULTILINE):
            # promtool's clock starts in 1970, so times are moved to its first minute.
            value = float(text)
            if "_timestamp_" in name and value > 0:
                value = max(value - now + 60, 1)
            series.append({"series": f'{name}{{job="cold-archiver",{labels}}}', "values": f"{value:f}x120"})
        expr = f'group by (alertname) (ALERTS{{alertstate="firing", database="{database}"}})'
        checks = [
            {
                "expr": expr,
                "eval_time": at,
                "exp_samples": [{"labels": f'{{alertname="{it}"}}', "value": 1} for it in names],
            }
            for at, names in [("20m", alerts), ("70m", later)]
        ]
        cases = {
            "rule_files": [str(DEPLOY / "prometheus/alerts.yml")],
            "tests": [{"interval": "1m", "input_series": series, "promql_expr_test": checks}],
        }
        run(TOOLS / "promtool", "test", "rules", write(self.home / "cases.yml", cases))


def state(name: str) -> str:
    return rf'databases\{{state="{name}"\}} 1'


def down(store: str) -> str:
    return rf'store_up\{{store="{store}"\}} 0'


@pytest.fixture
def stores(tmp_path: Path) -> Stores:
    return Stores(tmp_path)


def test_a_healthy_daemon_fires_nothing(stores: Stores) -> None:
    stores.expect(stores.scrape(["--follow-wal", "--verify-schedule=@yearly"], state("current")), [], [])


def test_a_primary_that_cannot_be_read_pages(stores: Stores) -> None:
    page = stores.scrape([f"--primary={stores.home}/unmounted/db"], down("primary"))
    stores.expect(page, UNKNOWN, UNKNOWN)


def test_a_restart_while_the_secondary_is_down_pages(stores: Stores) -> None:
    failed = r'consecutive_failures\{task="backup"\} [1-9]'
    page = stores.scrape([f"--secondary={stores.home}/unmounted/cold"], down("secondary"), failed)
    stores.expect(page, UNKNOWN, [*UNKNOWN, "ArchiverTaskFailing"])


def test_a_gap_that_is_found_at_the_start_warns_for_an_hour(stores: Stores) -> None:
    stores.start_new_generation()
    page = stores.scrape(["--follow-wal", "--auto-accept"], "wal_gaps_total 1", state("current"))
    stores.expect(page, ["ArchiverWalGap"], [])


def test_damage_that_is_found_and_mended_at_the_start_pages(stores: Stores) -> None:
    (archive,) = stores.cold.glob("backups/*.tar.gz")
    rotten = bytearray(archive.read_bytes())
    rotten[100_000] ^= 1
    archive.write_bytes(rotten)
    mended = r'runs_total\{task="backup",result="success"\} 1'
    page = stores.scrape(["--verify-schedule=@yearly"], mended, state("current"))
    stores.expect(page, ["ArchiverDataDamaged"], ["ArchiverTaskFailing"])


def test_a_replaced_database_pages_though_it_is_backed_up(stores: Stores) -> None:
    stores.start_new_generation()
    stores.launch.execute("backup-once").run()
    stores.expect(stores.scrape([], state("replaced")), ["ArchiverPrimaryReplaced"], ["ArchiverPrimaryReplaced"])


def test_a_broken_member_of_a_fleet_is_named(stores: Stores) -> None:
    fleet = stores.home / "fleet"
    (fleet / "broken").mkdir(parents=True)
    shutil.copy(EXAMPLE / "manifest.json", fleet / "broken")
    stores.primary.rename(fleet / "sound")
    flags = ["--fleet", f"--primary={fleet}", f"--secondary={stores.home}/many"]
    page = stores.scrape(flags, r"database_failing\{", state("current"))
    stores.expect(page, ["ArchiverDatabaseFailing"], ["ArchiverDatabaseFailing"], "broken")
    stores.expect(page, [], [], "sound")
