"""Every size and framing of a body, both ways, over each pair of protocols."""

import itertools
from collections.abc import Iterator

from setups import MIB, Setup, download, upload

CLIENTS = {"http1": "HTTP/1.1", "https": "HTTPS", "http2": "HTTP/2 over TLS"}
UPSTREAMS = {"http1": "HTTP/1.1", "https": "HTTPS", "http2": "HTTP/2"}
WAYS = {"down": ("downloads", download), "up": ("uploads", upload)}
SIZES = {"1k": ("1 kB", 1000), "10k": ("10 kB", 10_000), "30k": ("30 kB", 30_000),
         "100k": ("100 kB", 100_000), "1m": ("1 MiB", MIB)}
FRAMINGS = ["stated", "chunked"]

AXES = [list(CLIENTS), list(UPSTREAMS), list(WAYS), list(SIZES), FRAMINGS]
NAME = "-".join(f"{{{','.join(axis)}}}" for axis in AXES)

# Every pair of protocols, and for every client and every upstream both ways and both framings.
PUBLISHED = [
    "http1-http1-down-100k-chunked",
    "http1-http1-down-1m-stated",
    "http1-http1-up-1m-stated",
    "http1-https-up-10k-chunked",
    "http1-http2-down-30k-chunked",
    "https-http1-down-100k-stated",
    "https-http1-up-100k-chunked",
    "https-https-down-1m-chunked",
    "https-http2-up-1k-stated",
    "http2-http1-down-10k-chunked",
    "http2-http1-up-1m-stated",
    "http2-https-down-1k-stated",
    "http2-http2-down-100k-stated",
]


def cells() -> Iterator[tuple[str, str, Setup]]:
    """The name, title and setup of each. 64 requests are under way, or fewer of 1 MiB."""
    for cell in itertools.product(*AXES):
        client, upstream, way, size, framing = cell
        (noun, request), (size_title, size_bytes) = WAYS[way], SIZES[size]
        if client == "http2":
            clients, streams = 4 if size_bytes == MIB else 8, 8
        else:
            clients, streams = 16 if size_bytes == MIB else 64, 1
        yield ("-".join(cell),
               f"{CLIENTS[client]} to {UPSTREAMS[upstream]}, {size_title} {noun}, {framing}",
               Setup(client, upstream, requests=(request(size_bytes, framing == "chunked"),),
                     clients=clients, streams=streams))
