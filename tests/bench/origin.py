"""The upstreams: one nginx, which listens on a loopback address for each."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from processes import free_ports, running
from setups import SMALL_BYTES, UPLOAD_ANSWER, Setup

CIPHER = "TLS_AES_128_GCM_SHA256"

NGINX = """
daemon off;
pcre_jit on;
master_process off;
pid {name}.pid;
events {{ worker_connections {connections}; }}
http {{
    access_log off;
    client_body_temp_path temp;
    proxy_temp_path temp;
    fastcgi_temp_path temp;
    uwsgi_temp_path temp;
    scgi_temp_path temp;
    client_max_body_size 0;
    keepalive_requests 1000000000;
    keepalive_timeout 300s;
    {http}
}}
"""

NGINX_TLS = f"""ssl_certificate ../site.pem;
    ssl_certificate_key ../site.pem;
    ssl_protocols TLSv1.3;
    ssl_conf_command Ciphersuites {CIPHER};"""

# `return` alone would answer an upload before reading it; a mirror makes nginx read it first.
# Adding nothing to a file makes it forget the length, and send chunks of 16 KiB.
SERVER = """
server {{
    {directives}
    default_type text/html;
    open_file_cache max=100;
    location / {{ return 200 "{small}"; }}
    location /stated/ {{ alias ./; sendfile on; tcp_nopush on; }}
    location /chunked/ {{ alias ./; add_after_body /nothing; output_buffers 1 16k; }}
    location = /upload {{
        client_body_buffer_size 2m;
        mirror /nothing;
        log_not_found off;
        error_page 404 = @read;
    }}
    location = /nothing {{ internal; return 204; }}
    location @read {{ add_header X-Read $content_length; return 200 "{read}"; }}
    location = /forwarded {{
        return 200 "$http_x_forwarded_for $http_x_forwarded_proto $http_x_forwarded_host";
    }}
}}
"""


def nginx_arguments(folder: Path, name: str, connections: int, directives: str) -> list[object]:
    config = NGINX.format(name=name, connections=connections, http=directives)
    (folder / f"{name}.conf").write_text(config)
    return ["-p", folder, "-c", f"{name}.conf", "-e", "stderr"]


def origin_command(folder: Path, directives: str) -> list[object]:
    """It serves the folder's files as /stated/NAME and /chunked/NAME."""
    server = SERVER.format(directives=directives, small="x" * SMALL_BYTES, read=UPLOAD_ANSWER)
    return ["nginx", *nginx_arguments(folder, "origin", 19000, server)]


@contextlib.contextmanager
def origin_of(setup: Setup, folder: Path) -> Iterator[list[str]]:
    """Gives the addresses."""
    [port] = free_ports(1)
    hosts = [f"127.1.{number // 250}.{number % 250 + 1}"
             for number in range(min(setup.upstreams, setup.addresses_max))]
    for size in {request.answer_bytes for request in setup.requests}:
        (folder / str(size)).write_bytes(b"x" * size)
    protocol = {"http1": "", "https": "ssl", "http2": "http2"}[setup.upstream]
    directives = [*(f"listen {host}:{port} backlog=4096 {protocol};" for host in hosts),
                  NGINX_TLS * (setup.upstream == "https"),
                  "add_header X-Upstream $server_addr;" * setup.pinned]
    with running(origin_command(folder, "\n    ".join(directives)), folder) as process:
        process.wait_for_port(port, hosts[-1])
        yield [f"{host}:{port}" for host in hosts]
