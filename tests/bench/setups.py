"""What holds for a whole run, and the job that a proxy is given in one workload."""

from dataclasses import dataclass
from pathlib import Path

from programs import Program

MIB = 1 << 20
SMALL_BYTES = 1024
UPLOAD_ANSWER = "read"


@dataclass(frozen=True)
class Bench:
    programs: tuple[Program, ...]  # a ringlb comes first
    build: Path
    folder: Path
    cores: tuple[int, ...]  # the first is the proxy's, and the others bear the load
    seconds: float

    @property
    def ringlb(self) -> Path:
        return self.programs[0].path


@dataclass(frozen=True)
class Request:
    path: str = "/"
    answer_bytes: int = SMALL_BYTES
    upload_bytes: int = 0
    chunked: bool = False  # the upload, or else the answer


def download(size: int, chunked: bool = False) -> Request:
    return Request(f"/{'chunked' if chunked else 'stated'}/{size}", size, 0, chunked)


def upload(size: int, chunked: bool = False) -> Request:
    return Request("/upload", len(UPLOAD_ANSWER), size, chunked)


@dataclass(frozen=True)
class Setup:
    """The protocols are "http1", "https" and "http2". HTTP/2 has TLS towards clients only."""

    client: str = "http1"
    upstream: str = "http1"
    websocket: bool = False
    requests: tuple[Request, ...] = (Request(),)
    clients: int = 64
    streams: int = 1
    clients_idle: bool = False
    reconnect: bool = False  # for each request
    resume: bool = False
    upstreams: int = 10
    addresses_max: int = 1000  # further upstreams share these
    key: str = "cookie"  # or "query"; either is named sid
    keys: int = 100_000
    pinned: bool = False
    access_log: bool = False
    site_rules: bool = False
    remember: bool = False  # ringlb's alone, as are Redis and more workers
    redis: bool = False
    workers: int = 1

    @property
    def tls(self) -> bool:
        return self.client != "http1"

    @property
    def scheme(self) -> str:
        return "https" if self.tls else "http"

    @property
    def largest_body(self) -> int:
        return max(max(request.answer_bytes, request.upload_bytes) for request in self.requests)
