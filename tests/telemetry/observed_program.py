"""A small app behind the real middleware. Logging and tracing are global, so it runs as a process.

It reads a JSON list of requests, makes them, and prints the replies. Its argument is `[server]`.
"""

import asyncio
import json
import logging
import sys

import httpx
import structlog
from opentelemetry import propagate

from gateway.config import ServerSettings
from gateway.telemetry.links import name_order, tracer
from gateway.telemetry.setup import configure_logging, telemetry
from gateway.web.middleware import AnswerBrokenOff, observed
from providers.errors import Refused

log = structlog.get_logger()


async def app(scope, receive, send):
    _, action, text = scope["path"].split("/", 2)
    status, outgoing = 200, {}
    if action in ACTIONS:
        scope["path_template"] = f"/{action}/{{text}}"
        scope["state"] = {"client": "portal", "programme": "staff"}
        with tracer.start_as_current_span("work"):
            propagate.inject(outgoing)
            ACTIONS[action](text)
    else:
        status = 404
    await send({"type": "http.response.start", "status": status, "headers": []})
    if action == "break":
        raise ValueError(text)
    await send({"type": "http.response.body", "body": json.dumps(outgoing).encode()})


def crash(text):
    try:
        raise Refused("no_stock", "out of stock", said=text)
    except Refused as error:
        raise ExceptionGroup(text, [KeyError(text), FileNotFoundError(2, text, text)]) from error


def say(text):
    with structlog.contextvars.bound_contextvars(order_id="ord_1"):
        log.info("said", text=text)
        logging.getLogger("library").warning("heard %s", text)


def gossip(text):
    for name in ("httpx", "httpcore.http11", "aiohttp.access"):
        logging.getLogger(name).info("GET /codes/%s", text)
    logging.getLogger("library").debug("payload %s", text)
    logging.getLogger("library").error("failed: %s", ValueError(text))
    logging.getLogger("library").error("raised", exc_info=ValueError(text))
    log.warning("noted", error=ValueError(text))
    asyncio.get_running_loop().call_soon(int, text)


ACTIONS = {
    "ok": len,
    "order": name_order,
    "break": len,
    "crash": crash,
    "say": say,
    "gossip": gossip,
}


async def main():
    replies = []
    transport = httpx.ASGITransport(observed(app))
    async with httpx.AsyncClient(transport=transport, base_url="http://gateway") as client:
        for method, path, headers in json.load(sys.stdin):
            try:
                reply = await client.request(method, path, headers=headers)
            except AnswerBrokenOff:
                replies.append(None)
            else:
                identity = reply.headers["x-request-id"]
                replies.append({"status": reply.status_code, "id": identity, "body": reply.json()})
            await asyncio.sleep(0)
    print(json.dumps(replies))


if __name__ == "__main__":
    configure_logging(ServerSettings(**json.loads(sys.argv[1])))
    with telemetry():
        asyncio.run(main())
