"""ringlb's access log as the peers spell it, buffered, and the check that it was written.

HAProxy cannot buffer a file. It fills a ring and sends that over TCP to a sink, whose CPU is not
counted. Both peers make their request id from counters, which is cheaper than their random ones.
"""

import contextlib
import json
import socket
import threading
import time
from collections.abc import Iterator
from pathlib import Path

from common import BenchError
from processes import LOOPBACK

FILE = "access.log"
FLUSH_SECONDS_MAX = 5

# Each field as HAProxy and as nginx write it. What a peer does not know is a constant.
FIELDS = {
    "time": ('"%trg"', '"$time_iso8601"'),
    "client": ('"%ci"', '"$remote_addr"'),
    "request_id": ('"%Ts-%pid-%rt"', '"$pid-$connection-$connection_requests"'),
    "status": ("%ST", "$status"),
    "error": ('"%ts"', '"$request_completion"'),
    "route": ("null", "null"),
    "pool": ('"%b"', '"$proxy_host"'),
    "upstream": ('"%s"', '"$upstream_addr"'),
    "reason": ('"owner"', '"owner"'),
    "attempts": ("%rc", '"$upstream_status"'),
    "bytes_received": ("%U", "$request_length"),
    "bytes_sent": ("%B", "$body_bytes_sent"),
    "queue_ms": ("%Tw", "null"),
    "connect_ms": ("%Tc", '"$upstream_connect_time"'),
    "head_ms": ("%Tr", '"$upstream_header_time"'),
    "total_ms": ("%Ta", "$request_time"),
    "protocol": ('"%HV"', '"$server_protocol"'),
    "method": ('"%HM"', '"$request_method"'),
    "host": ('"%[capture.req.hdr(0),json]"', '"$http_host"'),
    "target": ('"%[capture.req.uri,json]"', '"$request_uri"'),
}


def line_format(column: int) -> str:
    return "{" + ",".join(f'"{name}":{forms[column]}' for name, forms in FIELDS.items()) + "}"


HAPROXY_RING = "ring lines\n    format raw\n    size 16777216\n    server sink {sink}"
HAPROXY = f"""capture request header Host len 256
    log ring@lines format raw local0
    log-format '{line_format(0)}'"""

NGINX_FORMAT = f"log_format lines escape=json '{line_format(1)}';"
NGINX = f"access_log {FILE} lines buffer=1m flush=100ms;"


@contextlib.contextmanager
def sink(folder: Path) -> Iterator[str]:
    """The address of a server that appends what it gets to the folder's log."""
    def serve() -> None:
        with contextlib.suppress(OSError), open(folder / FILE, "ab", buffering=0) as log:
            while True:
                with listener.accept()[0] as connection:
                    while data := connection.recv(1 << 20):
                        log.write(data)
                        time.sleep(0.002)  # fewer wake-ups for the proxy to pay for

    with socket.create_server((LOOPBACK, 0)) as listener:
        threading.Thread(target=serve, daemon=True).start()
        try:
            yield f"{LOOPBACK}:{listener.getsockname()[1]}"
        finally:
            listener.shutdown(socket.SHUT_RDWR)


def check_and_empty(folder: Path, requests: int) -> None:
    """There must be a line for every request, with all the fields."""
    deadline = time.monotonic() + FLUSH_SECONDS_MAX
    with open(folder / FILE, "r+b") as log:
        text = log.read()
        while (lines := text.count(b"\n")) < requests:
            if time.monotonic() > deadline:
                raise BenchError(f"the access log has {lines} lines for {requests} requests")
            time.sleep(0.02)
            text += log.read()
        log.truncate(0)
    if missing := FIELDS.keys() - json.loads(text.rsplit(b"\n", 2)[-2]).keys():
        raise BenchError(f"the access log lacks {', '.join(missing)}")
