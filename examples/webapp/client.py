"""All that the application asks of regrant."""

from __future__ import annotations

import base64
import hmac
import json
import time
from dataclasses import dataclass
from email.message import Message
from typing import Any
from urllib.error import HTTPError
from urllib.parse import quote, urlencode
from urllib.request import Request, urlopen

OLDEST_WEBHOOK_SECONDS = 300


@dataclass(frozen=True)
class Connection:
    tenant: str
    provider: str
    account: str

    def path(self) -> str:
        return "/".join(quote(part, safe="") for part in (self.tenant, self.provider, self.account))


@dataclass(frozen=True)
class StatusChange:
    connection: Connection
    needs_reauth: bool
    at: str


@dataclass(frozen=True)
class Regrant:
    url: str
    admin_key: str
    webhook_secret: str

    def connections(self, tenant: str) -> list[Connection]:
        page = self._admin("GET", f"connections?{urlencode({'tenant': tenant, 'limit': 1000})}")
        return [connection_in(item) for item in page["items"]]

    def invitation(self, connection: Connection, return_url: str) -> str:
        return str(
            self._admin("POST", f"connections/{connection.path()}/invitation", {"return_url": return_url})["url"]
        )

    def call_api(self, connection: Connection, path: str) -> tuple[int, str]:
        """Calls with a key that is good for nothing else, as you would hand to an agent."""
        limits = {"role": "relay", "connections": [connection.path()], "allow": [f"GET {path}"], "expires_in": 60}
        key = self._admin("POST", "keys", limits)["key"]
        return send("GET", f"{self.url}/v1/proxy/{connection.path()}{path}", key)

    def status_change(self, headers: Message, body: bytes) -> StatusChange | None:
        """Raises ValueError unless regrant signed this webhook a moment ago."""
        sent_at = int(headers.get("webhook-timestamp", ""))
        secret = base64.b64decode(self.webhook_secret.removeprefix("whsec_"))
        digest = hmac.digest(secret, f"{headers['webhook-id']}.{sent_at}.".encode() + body, "sha256")
        signatures = headers.get("webhook-signature", "").encode().split()
        is_signed = any(hmac.compare_digest(it, b"v1," + base64.b64encode(digest)) for it in signatures)
        if not is_signed or abs(time.time() - sent_at) > OLDEST_WEBHOOK_SECONDS:
            raise ValueError("the webhook is not regrant's, or is too old")
        event = json.loads(body)
        if event["type"] not in ("connection.status_changed", "connection.deleted"):
            return None
        needs_reauth = event["type"] != "connection.deleted" and event["data"]["status"] == "needs_reauth"
        return StatusChange(connection_in(event["data"]), needs_reauth, event["timestamp"])

    def _admin(self, method: str, path: str, body: object = None) -> Any:
        status, text = send(method, f"{self.url}/admin/{path}", self.admin_key, body)
        if status >= 300:
            raise RuntimeError(f"regrant answered {status}: {text}")
        return json.loads(text)


def connection_in(fields: dict[str, Any]) -> Connection:
    return Connection(fields["tenant_id"], fields["provider"], fields["account_id"])


def send(method: str, url: str, key: str, body: object = None) -> tuple[int, str]:
    data = None if body is None else json.dumps(body).encode()
    try:
        with urlopen(Request(url, data, {"Authorization": f"Bearer {key}"}, method=method), timeout=60) as answer:
            return answer.status, answer.read().decode()
    except HTTPError as error:
        return error.code, error.read().decode()
