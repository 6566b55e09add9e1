"""A long connector run: reads its token before each batch, and reports one that is refused.

Usage: REGRANT_URL=... REGRANT_KEY=... python3 connector.py TENANT PROVIDER ACCOUNT API_URL
"""

from __future__ import annotations

import json
import os
import sys
from typing import Any
from urllib.error import HTTPError
from urllib.parse import quote
from urllib.request import Request, urlopen

*name, api_url = sys.argv[1:]
token_url = f"{os.environ['REGRANT_URL']}/v1/tokens/" + "/".join(quote(part, safe="") for part in name)


def call(url: str, bearer: str, body: object = None) -> tuple[int, Any]:
    data = None if body is None else json.dumps(body).encode()
    try:
        with urlopen(Request(url, data, {"Authorization": f"Bearer {bearer}"}), timeout=60) as answer:
            return answer.status, json.load(answer)
    except HTTPError as error:
        return error.code, json.load(error)


def read_token(query: str = "") -> Any:
    status, body = call(f"{token_url}?scopes=read{query}", os.environ["REGRANT_KEY"])
    if status == 200:
        return body
    if body["code"] == "TOKEN_EXPIRED":
        print(f"Someone has to re-authorize: {body['reauth_url']}", file=sys.stderr)
        sys.exit(3)
    sys.exit(body["error"])


def fetch_batch(page: int) -> Any:
    token = read_token()
    status, body = call(f"{api_url}?page={page}", token["access_token"])
    if status == 401:
        call(f"{token_url}/rejected", os.environ["REGRANT_KEY"], {"version": token["version"]})
        token = read_token(f"&wait=30s&after_version={token['version']}")
        status, body = call(f"{api_url}?page={page}", token["access_token"])
    if status != 200:
        sys.exit(f"the API answered HTTP {status}")
    return body


page = 0
while rows := fetch_batch(page):
    print(f"page {page}: {len(rows)} rows")
    page += 1
