"""The programs that are compared, on this system or in another root folder."""

import os
import re
import shutil
import subprocess
from dataclasses import dataclass
from pathlib import Path

from common import BenchError
from processes import DEADLINE, SEARCH_PATH

PEERS = {"haproxy": "HAProxy", "nginx": "nginx"}


@dataclass(frozen=True)
class Program:
    kind: str  # "ringlb", or one of PEERS
    label: str
    path: Path
    root: Path | None = None  # whose loader and libraries it runs with
    tuning: str | None = None  # a peer's, once it is chosen

    @property
    def command(self) -> list[object]:
        if not self.root:
            return [self.path]
        loader = min(self.root.glob("usr/lib/*-linux-gnu/ld-linux*.so.*"), default=None)
        if not loader:
            raise BenchError(f"{self.root} has no dynamic loader in usr/lib/*-linux-gnu")
        return [loader, "--inhibit-cache", "--library-path", loader.parent, self.path]

    def output(self, *arguments: str, **environment: str) -> str:
        result = subprocess.run([*map(str, self.command), *arguments], text=True, timeout=DEADLINE,
                                env=os.environ | environment, stdout=subprocess.PIPE,
                                stderr=subprocess.STDOUT)
        if result.returncode:
            raise BenchError(f"{self.path} does not run: {result.stdout}")
        return result.stdout

    def describe(self) -> str:
        """Its version, and that of the OpenSSL which the loader gives it."""
        banner = self.output("-v" if self.kind in PEERS else "--version")
        version = re.findall(r"\d+\.\d+\.\d+", banner)[0]
        libraries = self.output(LD_TRACE_LOADED_OBJECTS="1")
        crypto = re.search(r"libcrypto\S* => (\S+)", libraries)
        openssl = crypto and re.search(rb"OpenSSL (\d+\.\d+\.\d+) ", Path(crypto[1]).read_bytes())
        return f"{self.label} {version}" + (f" (OpenSSL {openssl[1].decode()})" if openssl else "")


def peer(kind: str, root: Path | None) -> Program:
    path = shutil.which(kind, path=f"{root}/usr/sbin" if root else SEARCH_PATH)
    if not path:
        raise BenchError(f"{kind} is not installed" + (f" in {root}" if root else ""))
    return Program(kind, PEERS[kind], Path(path), root)


def ringlb(label: str, path: Path, root: Path | None) -> Program:
    """One that lies in `root` was built there, and runs with its libraries."""
    path = path.resolve()
    if not path.is_file():
        raise BenchError(f"no such program: {path}")
    return Program("ringlb", label, path, root if root and path.is_relative_to(root) else None)
