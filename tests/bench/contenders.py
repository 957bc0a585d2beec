"""Starts a contender on its core, with upstreams of its own, and checks that it does the job."""

import contextlib
import http.client
import os
import re
import resource
import ssl
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import access_logs
import site_rules
from common import BenchError, build
from configs import Site, command_for
from origin import origin_of
from processes import DEADLINE, LOOPBACK, Process, fetch, free_ports, running
from programs import Program
from setups import Bench, Setup

# In place of the system's. ringlb issues one ticket, and HAProxy has no setting of its own for it.
OPENSSL_CONFIG = """openssl_conf = init
[init]
ssl_conf = ssl
[ssl]
system_default = defaults
[defaults]
NumTickets = 1
"""


@dataclass(frozen=True)
class Proxy:
    """A contender that is running."""

    bench: Bench
    program: Program
    setup: Setup
    process: Process
    site: Site
    port: int
    admin_port: int

    @property
    def url(self) -> str:
        return f"{self.setup.scheme}://{LOOPBACK}:{self.port}"

    def connect(self) -> "contextlib.closing[http.client.HTTPConnection]":
        if not self.setup.tls:
            return contextlib.closing(
                http.client.HTTPConnection(LOOPBACK, self.port, timeout=DEADLINE))
        context = ssl.create_default_context(cafile=self.bench.folder / "site.crt")
        return contextlib.closing(
            http.client.HTTPSConnection(LOOPBACK, self.port, timeout=DEADLINE, context=context))

    def metric(self, name: str) -> float:
        """One of ringlb's, summed over its labels."""
        with contextlib.closing(
                http.client.HTTPConnection(LOOPBACK, self.admin_port, timeout=DEADLINE)) as admin:
            text = fetch(admin, "/metrics")
        values = re.findall(rf"^ringlb_{name}(?:{{.*}})? (\S+)$", text, re.MULTILINE)
        if not values:
            raise BenchError(f"{self.program.label} has no metric ringlb_{name}")
        return sum(map(float, values))


def make_certificate(folder: Path) -> None:
    subprocess.run(["openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt",
                    "ec_paramgen_curve:P-256", "-nodes", "-subj", "/CN=localhost", "-addext",
                    f"subjectAltName=IP:{LOOPBACK},DNS:localhost", "-keyout", "site.key", "-out",
                    "site.crt"], cwd=folder, check=True, capture_output=True)
    parts = [(folder / name).read_text() for name in ("site.crt", "site.key")]
    (folder / "site.pem").write_text("".join(parts))


@contextlib.contextmanager
def bench_for(build_folder: Path, seconds: float,
              programs: Sequence[Program] = ()) -> Iterator[Bench]:
    """Moves this process, with all that it starts, off the proxy's core. Without `programs`, it
    builds ringlb."""
    cores = tuple(sorted(os.sched_getaffinity(0)))
    if len(cores) < 2:
        raise BenchError("the benchmark needs two cores")
    programs = programs or [Program("ringlb", "ringlb", build(build_folder, "ringlb"))]
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    os.sched_setaffinity(0, cores[1:])
    with tempfile.TemporaryDirectory(prefix="ringlb-bench-") as name:
        folder = Path(name)
        make_certificate(folder)
        (folder / "openssl.cnf").write_text(OPENSSL_CONFIG)
        yield Bench(tuple(programs), build_folder.resolve(), folder, cores, seconds)


def check_does_the_job(proxy: Proxy) -> None:
    with proxy.connect() as connection:
        forwarded = fetch(connection, "/forwarded")
        connection.request("GET", site_rules.PATH)
        hsts = connection.getresponse().getheader("Strict-Transport-Security")
    if proxy.setup.site_rules and hsts != site_rules.HSTS:
        raise BenchError(f"{proxy.program.label} does not edit the answer")
    if forwarded != f"{LOOPBACK} {proxy.setup.scheme} {LOOPBACK}:{proxy.port}":
        raise BenchError(f"{proxy.program.label} forwards the wrong fields: {forwarded}")


@contextlib.contextmanager
def listening(folder: Path, *command: object) -> Iterator[str]:
    """The address of a server on the load's core, whose last argument is its port."""
    [port] = free_ports(1)
    with running([*command, port], folder) as process:
        process.wait_for_port(port)
        yield f"{LOOPBACK}:{port}"


@contextlib.contextmanager
def site_for(bench: Bench, program: Program, setup: Setup) -> Iterator[Site]:
    with contextlib.ExitStack() as stack:
        start = stack.enter_context
        folder = Path(start(tempfile.TemporaryDirectory(dir=bench.folder)))
        if setup.websocket:
            addresses = [start(listening(folder, bench.build / "tests/bench/bench_echo"))]
        else:
            addresses = start(origin_of(setup, folder))
        redis = log_sink = None
        if setup.redis:
            redis = start(listening(folder, "redis-server", "--bind", LOOPBACK, "--save", "",
                                    "--port"))
        if setup.access_log and program.kind == "haproxy":
            log_sink = start(access_logs.sink(folder))
        address, admin = (f"{LOOPBACK}:{port}" for port in free_ports(2))
        yield Site(folder, address, admin, (addresses * setup.upstreams)[:setup.upstreams], redis,
                   log_sink)


@contextlib.contextmanager
def proxy_for(bench: Bench, program: Program, setup: Setup) -> Iterator[Proxy]:
    with site_for(bench, program, setup) as site, running(
            command_for(program, setup, site), site.folder, set(bench.cores[:setup.workers]),
            OPENSSL_CONF=str(bench.folder / "openssl.cnf")) as process:
        port, admin_port = (int(address.split(":")[1]) for address in (site.address, site.admin))
        process.wait_for_port(port)
        proxy = Proxy(bench, program, setup, process, site, port, admin_port)
        if not setup.websocket:
            check_does_the_job(proxy)
        yield proxy
        process.check_running()
