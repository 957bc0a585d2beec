"""The scripts that a newcomer meets first: examples/demo.sh and tools/setup.sh."""

import os
import pty
import re
import shlex
import shutil
import signal

import pytest

from harness import RINGLB, ROOT, curl, wait_until

pytestmark = pytest.mark.once


@pytest.fixture
def demo(spawn, tmp_path):
    """Starts the demo. By the end of the test it must have left no process and no file."""
    scratch, started = tmp_path / "scratch", []
    scratch.mkdir()

    def start(binary=RINGLB, **options):
        variables = {"RINGLB": str(binary), "TMPDIR": str(scratch)}
        started.append(spawn(ROOT / "examples/demo.sh", env=variables, **options))
        return started[0]

    yield start
    wait_until(lambda: not started[0].signal_group(0), "the demo's servers to stop")
    assert not list(scratch.iterdir())


def test_the_demo_keeps_users_logged_in_through_a_scale_up_and_a_drain(demo):
    run = demo()
    assert run.wait() == 0, run.log
    _, added, drained, asked, ring = re.split("Add a fourth|Drain b|Ask what|For caches", run.log)
    assert "4 new users log in: 1 on a, 1 on b, 1 on c, 1 on d" in added
    assert "16 of 16 users are still logged in" in added and "ends 0 sessions" in added
    assert re.search(r"3 new users log in: [^b]+\n", drained) and "ends 0 sessions" in drained
    assert re.search(r"19 of 19 users are still logged in: .*5 on b", drained)
    assert "ends 5 sessions" in asked
    assert set(re.findall(r"^  [abc] +(\w) ", ring, re.M)) == {"d"} and "24.55%" in ring


def test_the_demo_fails_if_a_user_is_logged_out(demo, tmp_path):
    (tmp_path / "examples").symlink_to(RINGLB.parent / "examples")
    forgetful = tmp_path / "ringlb"
    forgetful.write_text(f'#!/bin/bash\nexec "{RINGLB}" "${{@/%-cookie/-cookie=off}}"\n')
    forgetful.chmod(0o755)
    run = demo(forgetful)
    assert run.wait() == 1 and re.search(r"FAILED: \d+ of 16 users were logged out", run.log)


@pytest.mark.parametrize("ending", ["Enter", signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_at_a_terminal_the_demo_stays_up_until_it_is_ended(demo, own, ending, tmp_path):
    keyboard, terminal = (own(open(end, "r+b", buffering=0)) for end in pty.openpty())
    run, screen = demo(stdin=terminal, stdout=terminal, stderr=terminal), bytearray()
    os.set_blocking(keyboard.fileno(), False)
    wait_until(lambda: screen.extend(keyboard.read(4096) or b"") or b"Press Enter" in screen)

    suggested = re.findall(r"curl (.*)\r", screen.decode().partition("try:")[2])
    assert len(suggested) == 3
    for arguments in suggested:
        assert curl(*shlex.split(arguments), cwd=tmp_path).status == 200

    if ending == "Enter":
        keyboard.write(b"\n")
    else:
        run.signal(ending)
    assert run.wait() == (0 if ending == "Enter" else -ending)


def run_setup(spawn, folder, purpose="build", **programs):
    """Runs it with a PATH that has these shell scripts and no real package manager."""
    for name in "bash", "env", "fold", "sed", "grep":
        (folder / name).symlink_to(shutil.which(name))
    for name, script in programs.items():
        path = folder / name.replace("_", "-")
        path.write_text(f"#!/bin/sh\n{script}\n")
        path.chmod(0o755)
    run = spawn(ROOT / "tools/setup.sh", purpose, env={"PATH": str(folder)})
    assert run.wait() == 0, run.log
    return run.log


@pytest.mark.parametrize("purpose, missing, installs", [
    ("build", "nothing", []), ("build", "jq", ["jq"]), ("build", "*llhttp*", []),
    ("test", "*llhttp*", ["node-llhttp"])])
def test_setup_installs_only_what_is_missing(spawn, tmp_path, purpose, missing, installs):
    log = run_setup(spawn, tmp_path, purpose, apt_get='echo apt-get "$@"', apt_cache="",
                    sudo='"$@"', dpkg_query=f"case $4 in {missing}) exit 1;; esac; echo installed")
    assert re.findall(r"^apt-get install .*=\d+ (.*)", log, re.MULTILINE) == installs


def test_setup_without_apt_lists_what_is_needed(spawn, tmp_path):
    log = run_setup(spawn, tmp_path)
    assert "no apt" in log and "libuv1-dev" in log and "chromium" not in log
