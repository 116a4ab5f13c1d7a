"""A store's Secret, with the keys that docs/deployment.md names, signs that store's requests and no other's.

The Secret for notifications reaches the program too.
"""

import json
import threading
from collections.abc import Iterator
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest

from chart import container, render
from launch import as_kubelet, daemon
from tools import EXAMPLE, Doc

ROLES = ["primary", "secondary"]


class Recorder(ThreadingHTTPServer):
    """Notes who asks and refuses them, trades a refresh token for an equal access token, and takes messages."""

    def __init__(self) -> None:
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.askers: list[str] = []
        self.messages: list[Doc] = []


class Handler(BaseHTTPRequestHandler):
    server: Recorder

    def reply(self, status: int, body: str) -> None:
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body.encode())

    def do_GET(self) -> None:
        self.server.askers.append(self.headers["Authorization"])
        self.reply(403, "")

    def do_POST(self) -> None:
        body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        if self.path == "/chat":
            self.server.messages.append(body)
            self.reply(200, "")
        else:
            self.reply(200, json.dumps({"access_token": body["refresh_token"], "expires_in": 3600}))


@pytest.fixture
def stores() -> Iterator[dict[str, Recorder]]:
    servers = {role: Recorder() for role in ROLES}
    for server in servers.values():
        threading.Thread(target=server.serve_forever, args=[0.02]).start()
    yield servers
    for server in servers.values():
        server.shutdown()
        server.server_close()


def secret(scheme: str, identity: str, url: str) -> dict[str, str]:
    user = {"type": "authorized_user", "client_id": "a", "client_secret": "b", "refresh_token": identity}
    return {
        "s3": {"AWS_ACCESS_KEY_ID": identity, "AWS_SECRET_ACCESS_KEY": "secret"},
        "gs": {"GOOGLE_SERVICE_ACCOUNT_KEY": json.dumps(user | {"token_uri": url})},
        "az": {"AZURE_STORAGE_ACCOUNT_NAME": identity, "AZURE_STORAGE_ACCOUNT_KEY": "c2VjcmV0"},
    }[scheme]


@pytest.mark.parametrize("scheme", ["s3", "gs", "az"])
def test_each_store_is_asked_with_its_own_secret(scheme: str, stores: dict[str, Recorder], tmp_path: Path) -> None:
    values = {
        role: {"url": f"{scheme}://bucket", "endpoint": stores[role].url, "existingSecret": role} for role in ROLES
    }
    secrets = {role: secret(scheme, f"{role}user", stores[role].url) for role in ROLES}
    launch = as_kubelet(container(render("cronjob", values)), secrets)
    launch.execute("list").run(expect=1)
    launch.env |= {"ARCHIVER_SECONDARY": str(tmp_path), "ARCHIVER_SECONDARY_ENDPOINT": ""}
    launch.run(expect=1)
    for role, store in stores.items():
        assert store.askers and all(f"{role}user" in asker for asker in store.askers), store.askers


def test_the_copy_has_its_own_secret_and_its_failure_is_announced(stores: dict[str, Recorder], tmp_path: Path) -> None:
    copy, chat = stores.values()
    values = {
        "primary": {"url": str(EXAMPLE)},
        "secondary": {"url": str(tmp_path / "cold")},
        "copy": {"url": "s3://bucket", "endpoint": copy.url, "existingSecret": "copy"},
        "notify": {"existingSecret": "chat"},
    }
    secrets = {"copy": secret("s3", "copyuser", copy.url), "chat": {"url": chat.url + "/chat"}}
    launch = as_kubelet(container(render("deployment", values)), secrets)
    with daemon(launch.replace("/tmp/archiver-state", tmp_path / "state"), 9464) as running:
        running.wait_until("there is a message", lambda: chat.messages)
    assert "the copy failed" in chat.messages[0]["message"]
    assert copy.askers and all("copyuser" in asker for asker in copy.askers), copy.askers
