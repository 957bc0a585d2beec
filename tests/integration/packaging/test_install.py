"""What a newcomer gets from a clone: the demo, `meson install`, and the .deb.

Everything is built outside the checkout and unpacked into scratch folders, never onto the machine.
"""

import json
import re
import subprocess

import jsonschema
import pytest

from harness import ROOT, run_ringlb
from harness.cookie_jar import Visitor
from harness.process import environment

pytestmark = [pytest.mark.once, pytest.mark.xdist_group("install")]

BUILD_DEADLINE = 900


def run(*command, cwd=None, env=None):
    result = subprocess.run(command, cwd=cwd, env=environment({"RINGLB": ""} | (env or {})),
                            stdin=subprocess.DEVNULL, stdout=subprocess.PIPE,
                            stderr=subprocess.STDOUT, text=True, timeout=BUILD_DEADLINE)
    assert result.returncode == 0, f"{command}:\n{result.stdout[-6000:]}"
    return result.stdout


@pytest.fixture(scope="module")
def git_url(tmp_path_factory):
    """A repository of the files as they are now, committed or not."""
    repository = tmp_path_factory.mktemp("repository")
    git = ["git", f"--git-dir={repository}", f"--work-tree={ROOT}", "-c", "user.name=test",
           "-c", "user.email=test@localhost", "-c", "commit.gpgsign=false"]
    run("git", "init", "--bare", repository)
    run(*git, "add", "--all", cwd=ROOT)
    run(*git, "commit", "--no-verify", "--message=Snapshot", cwd=ROOT)
    return repository.as_uri()


@pytest.fixture(scope="module")
def clone(git_url, tmp_path_factory):
    """A fresh clone, which the README's first command has built and shown off."""
    folder = tmp_path_factory.mktemp("clone")
    run("git", "clone", git_url, folder)
    assert "19 of 19 users are still logged in" in run("examples/demo.sh", cwd=folder)
    return folder


@pytest.fixture(scope="module")
def prefix(clone, tmp_path_factory):
    root = tmp_path_factory.mktemp("installed")
    run("meson", "install", "-C", "build", "--no-rebuild", "--destdir", root, cwd=clone)
    return root / "usr/local"


@pytest.fixture(scope="module")
def package(git_url, tmp_path_factory):
    """The unpacked .deb. It is built without optimisation, which is several times quicker, and
    without what would keep ccache from its work: a home of its own, and this folder's name."""
    folder = tmp_path_factory.mktemp("debian")
    run("git", "clone", git_url, folder / "source")
    run("dpkg-buildpackage", "--build=binary", "--no-sign", cwd=folder / "source", env={
        "DEB_BUILD_OPTIONS": "nocheck noopt nostrip reproducible=-fixfilepath,-fixdebugpath",
        "DEB_CFLAGS_STRIP": "-g", "DPKG_DEB_COMPRESSOR_TYPE": "none", "PATH": "/usr/bin:/bin",
        "CCACHE_DIR": run("ccache", "--get-config", "cache_dir").strip()})
    (deb,) = folder.glob("ringlb_*.deb")
    run("dpkg-deb", "--raw-extract", deb, folder / "root")
    return folder / "root"


@pytest.fixture
def check_proxying(ringlb, echo):
    """check_proxying(binary, example): runs that config, on this test's addresses."""
    def check(binary, example):
        config = json.loads(example.read_text())
        config["listeners"][0]["address"] = config["admin"]["address"] = "127.0.0.1:0"
        for upstream in config["pools"]["default"]["upstreams"]:
            upstream["address"] = echo(upstream["name"]).address
        lb = ringlb(config, binary=binary)
        visitor = Visitor(lb)
        assert {visitor.get().upstream for _ in range(4)} in ({"a"}, {"b"})
        assert "<title>ringlb</title>" in lb.admin.call("GET", "/").text

    return check


def test_a_build_from_source_is_hardened(prefix):
    facts = run("readelf", "--wide", "--segments", "--dynamic", "--dyn-syms", prefix / "bin/ringlb")
    for mark in "GNU_RELRO", "BIND_NOW", "__stack_chk_fail", "printf_chk":
        assert mark in facts


def test_the_installed_binary_proxies_with_the_installed_example(prefix, check_proxying):
    example, schema = prefix / "share/ringlb/ringlb.json", "share/ringlb/config.schema.json"
    run(prefix / "bin/ringlb", "check", example)
    jsonschema.validate(json.loads(example.read_text()), json.loads((prefix / schema).read_text()))
    check_proxying(prefix / "bin/ringlb", example)


def test_the_manual_page_has_every_option_and_verb(prefix):
    page = run("man", "--warnings", "--local-file", prefix / "share/man/man1/ringlb.1",
               env={"LC_ALL": "C"})
    ctl_help = run_ringlb("ctl", "--help").stdout
    words = re.findall(r"--[a-z-]+", run_ringlb("--help").stdout + ctl_help)
    verbs = re.findall(r"^  ([a-z][a-z-]*) ", ctl_help, re.M)

    assert "warning:" not in page and "--listen" in words and "drain" in verbs
    assert set(words + verbs) <= set(re.findall(r"[a-z-]+", page))


@pytest.mark.parametrize("line, offers", [
    ("c", ["check", "ctl"]),
    ("--up", ["--upstream"]),
    ("--algorithm m", ["maglev", "modulo"]),
    ("ctl --json re", ["remove", "rebalance", "reload"]),
    ("ctl drain a --w", ["--wait", "--weight"]),
    ("ctl drain re", []),
])
def test_bash_completes(prefix, line, offers):
    script = ('source "$0"; COMP_WORDS=("$@"); COMP_CWORD=$(($# - 1)); '
              '_ringlb; echo "${COMPREPLY[@]}"')
    assert run("bash", "-c", script, prefix / "share/bash-completion/completions/ringlb",
               prefix / "bin/ringlb", *line.split()).split() == offers


def test_systemd_finds_the_unit_valid_and_hardened(prefix, tmp_path):
    text = (prefix / "lib/systemd/system/ringlb.service").read_text()
    unit = tmp_path / "ringlb.service"
    unit.write_text(text.replace("=/usr/local/", f"={prefix}/"))

    assert "ringlb.service" not in run("systemd-analyze", "verify", "--man=no", unit)
    run("systemd-analyze", "security", "--offline=yes", "--threshold=20", unit)
    (tmp_path / "etc").mkdir()
    assert "Creating user 'ringlb'" in run("systemd-sysusers", "--dry-run", f"--root={tmp_path}",
                                           prefix / "lib/sysusers.d/ringlb.conf")


def test_the_packaged_binary_proxies_with_the_packaged_config(package, check_proxying):
    check_proxying(package / "usr/bin/ringlb", package / "etc/ringlb/ringlb.json")


def test_the_package_is_complete(package):
    control = (package / "DEBIAN/control").read_text()
    version = run(package / "usr/bin/ringlb", "--version").split()[1]
    (unit,) = package.glob("**/lib/systemd/system/ringlb.service")

    assert f"Version: {version}\n" in control and "libmicrohttpd" in control
    assert "ExecStart=/usr/bin/ringlb " in unit.read_text()
    assert (package / "DEBIAN/conffiles").read_text() == "/etc/ringlb/ringlb.json\n"
    assert "systemd-sysusers" in (package / "DEBIAN/postinst").read_text()
    assert "stop 'ringlb.service'" in (package / "DEBIAN/prerm").read_text()
    for path in ("man/man1/ringlb.1.gz", "bash-completion/completions/ringlb",
                 "ringlb/config.schema.json", "doc/ringlb/docs/install.md",
                 "doc/ringlb/CHANGELOG.md"):
        assert (package / "usr/share" / path).is_file(), path
