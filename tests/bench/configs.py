"""Each contender's config for one job: consistent hashing on a session id, reused upstream
connections, X-Forwarded-For, -Proto and -Host, and one worker.

ringlb runs on its defaults. The peers are tuned for each workload.
"""

import json
from dataclasses import dataclass
from pathlib import Path

import access_logs
import site_rules
from origin import CIPHER, NGINX_TLS, nginx_arguments
from programs import Program
from setups import Setup

# A number is the size of the buffers in KiB, and one after a slash that of nginx's HTTP/2 frames,
# which are otherwise as large as the client allows. `compare.py --all-tunings` runs them all.
TUNINGS = {"haproxy": ["default", "splice", "64", "128", "256"],
           "nginx": ["default", "64", "128", "128/8", "256", "buffered"]}

HAPROXY = """
global
    nbthread 1
    maxconn {connections}
    maxpipes 256
    tune.pool-low-fd-ratio 95
    tune.pool-high-fd-ratio 99
    ssl-default-bind-ciphersuites {cipher}
    {buffers}
{ring}
defaults
    mode http
    timeout connect 30s
    timeout client 300s
    timeout server 300s
frontend front
    bind {address} backlog 4096 {tls}
    {splice}
    option forwardfor
    http-request set-header X-Forwarded-Proto {scheme}
    http-request set-header X-Forwarded-Host %[req.hdr(host)]
    {log}
    {rules}
    default_backend pool
backend pool
    balance {balance}
    hash-type consistent
    http-reuse always
    {pin}
    default-server pool-purge-delay 60s {upstream}
    {servers}
"""

HAPROXY_UPSTREAM = {
    "http1": "",
    "https": "ssl verify required ca-file ../site.crt verifyhost localhost alpn http/1.1",
    "http2": "proto h2",
}

NGINX_GROUP = """
upstream {name} {{
    {balance}
    {servers}
    keepalive {connections};
    keepalive_requests 1000000000;
}}
"""

NGINX_PROXY = """
{groups}
server {{
    listen {address} backlog=4096 {tls};
    proxy_http_version 1.1;
    {connection}
    proxy_set_header Host $http_host;
    proxy_set_header X-Forwarded-For $remote_addr;
    proxy_set_header X-Forwarded-Proto $scheme;
    proxy_set_header X-Forwarded-Host $http_host;
    {directives}
    location / {{ proxy_pass {target}; }}
}}
"""

NGINX_UPGRADE = """proxy_set_header Connection upgrade;
    proxy_set_header Upgrade $http_upgrade;
    proxy_read_timeout 300s;"""

NGINX_UPSTREAM_TLS = """proxy_ssl_verify on;
    proxy_ssl_trusted_certificate ../site.crt;
    proxy_ssl_name localhost;
    proxy_ssl_protocols TLSv1.3;"""

NGINX_UNBUFFERED = "proxy_buffering off;"

# In memory alone. The large TLS buffer helps only with buffering.
NGINX_BUFFERED = """proxy_max_temp_file_size 0;
    proxy_busy_buffers_size 384k;
    ssl_buffer_size 64k;"""

NGINX_BUFFERS = """proxy_request_buffering off;
    proxy_buffer_size {0}k;
    proxy_buffers 4 {0}k;
    client_body_buffer_size {0}k;
    http2_chunk_size {1}k;
    http2_body_preread_size {0}k;"""

# nginx has no pin of its own. Here a cookie names a group of one server, and an answer from the
# whole pool sets that cookie.
NGINX_PINS = """
map $cookie_route $group {{ default pool; {groups} }}
map $group $placed {{ default ""; pool $upstream_addr; }}
map $placed $pin {{ default ""; {cookies} }}
add_header Set-Cookie $pin;
"""


@dataclass(frozen=True)
class Site:
    """Where one proxy and its neighbours are. The certificate lies in the folder above."""

    folder: Path
    address: str
    admin: str
    upstreams: list[str]
    redis: str | None
    log_sink: str | None


def tunings_for(program: Program, setup: Setup) -> list[str]:
    """Those that may suit the workload best. Large buffers help HAProxy in some and hurt it in
    others, so two are tried."""
    if program.tuning or program.kind not in TUNINGS or setup.largest_body <= 4096:
        return [program.tuning or "default"]
    is_large = setup.largest_body >= 100_000
    if program.kind == "haproxy":
        can_splice = (setup.client, setup.upstream) == ("http1", "http1")
        return ["splice" if can_splice and is_large else "default", "128" if is_large else "64"]
    if not is_large:
        return ["default", "128"]
    return ["128", "128/8", "buffered"] if setup.client == "http2" else ["128"]


def can_run(program: Program, setup: Setup) -> bool:
    return (program.kind, setup.upstream) != ("nginx", "http2")


def ringlb_pool(setup: Setup, site: Site) -> dict[str, object]:
    scheme = "https://" if setup.upstream == "https" else ""
    pool: dict[str, object] = {
        "key": [f"{setup.key}:sid"],
        "upstreams": [f"s{number}={scheme}{address}"
                      for number, address in enumerate(site.upstreams)]}
    if setup.remember:
        pool["remember"] = "30m"
    if setup.pinned:
        pool["affinity_cookie"] = True
    if setup.upstream == "http2":
        pool["protocol"] = "http2"
    if setup.upstream == "https":
        pool["tls"] = {"ca_file": "../site.crt", "server_name": "localhost"}
    if setup.site_rules:
        pool.update(site_rules.RINGLB_POOL)
    return pool


def for_ringlb(setup: Setup, site: Site) -> list[object]:
    tls = {"tls": [{"certificate": "../site.crt", "key": "../site.key"}]} if setup.tls else {}
    (site.folder / "ringlb.json").write_text(json.dumps({
        "listeners": [{"address": site.address, **tls}],
        "admin": {"address": site.admin},
        "workers": setup.workers,
        "pools": {"default": ringlb_pool(setup, site)},
        "routes": site_rules.RINGLB_ROUTES if setup.site_rules else [],
        **({"redis": {"address": site.redis, "timeout": "10s"}} if site.redis else {}),
        **({"access_log": access_logs.FILE} if setup.access_log else {}),
        **({"timeouts": {"keep_alive": "300s"}} if setup.clients_idle else {}),  # as the peers'
        "state_file": "state.json",
    }))
    return ["--config", "ringlb.json"]


def for_haproxy(setup: Setup, site: Site, tuning: str) -> list[object]:
    balance = "hash req.cook(sid)" if setup.key == "cookie" else "url_param sid"
    buffers = "tune.pipesize 1048576" if tuning == "splice" else ""
    if tuning.isdigit():
        buffers = f"tune.bufsize {int(tuning) * 1024}\n    tune.h2.initial-window-size 1048576"
    (site.folder / "haproxy.cfg").write_text(HAPROXY.format(
        address=site.address, scheme=setup.scheme, cipher=CIPHER, buffers=buffers,
        connections=setup.clients + 1000, upstream=HAPROXY_UPSTREAM[setup.upstream],
        tls="ssl crt ../site.pem alpn h2,http/1.1" if setup.tls else "",
        splice="option splice-request\n    option splice-response" if tuning == "splice" else "",
        ring=access_logs.HAPROXY_RING.format(sink=site.log_sink) if setup.access_log else "",
        log=access_logs.HAPROXY if setup.access_log else "",
        pin="cookie route insert indirect nocache" if setup.pinned else "",
        rules=site_rules.HAPROXY_RULES if setup.site_rules else "",
        balance=site_rules.HAPROXY_BALANCE if setup.site_rules else balance,
        servers="\n    ".join(f"server s{number} {address}" + f" cookie s{number}" * setup.pinned
                              for number, address in enumerate(site.upstreams))))
    return ["-db", "-f", "haproxy.cfg"]


def nginx_groups(setup: Setup, site: Site) -> str:
    def group(name: str, addresses: list[str], balance: str = "") -> str:
        return NGINX_GROUP.format(name=name, balance=balance, connections=setup.clients + 500,
                                  servers=" ".join(f"server {address};" for address in addresses))

    key = "$cookie_sid" if setup.key == "cookie" else "$arg_sid"
    pool = group("pool", site.upstreams,
                 f"hash {site_rules.NGINX_KEY if setup.site_rules else key} consistent;")
    if not setup.pinned:
        return pool
    servers = {f"s{number}": address for number, address in enumerate(site.upstreams)}
    return "".join([pool, *(group(name, [address]) for name, address in servers.items()),
                    NGINX_PINS.format(groups=" ".join(f"{name} {name};" for name in servers),
                                      cookies=" ".join(f'{address} "route={name}; Path=/";'
                                                       for name, address in servers.items()))])


def nginx_buffers(tuning: str) -> str:
    if tuning == "default":
        return ""
    if tuning == "buffered":
        return f"{NGINX_BUFFERED}\n    {NGINX_BUFFERS.format(128, 128)}"
    size, _, frame = tuning.partition("/")
    return f"{NGINX_UNBUFFERED}\n    {NGINX_BUFFERS.format(size, frame or size)}"


def for_nginx(setup: Setup, site: Site, tuning: str) -> list[object]:
    has_upstream = setup.websocket or not setup.clients_idle
    connections = setup.clients * (1 + has_upstream) + 1000  # allocated at the start
    directives = [NGINX_TLS * setup.tls, nginx_buffers(tuning),
                  NGINX_UPSTREAM_TLS * (setup.upstream == "https"),
                  access_logs.NGINX * setup.access_log, site_rules.NGINX_RULES * setup.site_rules]
    scheme = "https" if setup.upstream == "https" else "http"
    return nginx_arguments(site.folder, "proxy", connections, NGINX_PROXY.format(
        groups=nginx_groups(setup, site) + access_logs.NGINX_FORMAT * setup.access_log,
        address=site.address, tls="ssl http2" if setup.tls else "",
        connection=NGINX_UPGRADE if setup.websocket else 'proxy_set_header Connection "";',
        directives="\n    ".join(directives),
        target=f"{scheme}://{'$group' if setup.pinned else 'pool'}"))


def command_for(program: Program, setup: Setup, site: Site) -> list[object]:
    """Writes the config into the site's folder, where the command has to run."""
    if program.kind == "ringlb":
        return program.command + for_ringlb(setup, site)
    write = for_haproxy if program.kind == "haproxy" else for_nginx
    return program.command + write(setup, site, program.tuning or "default")
