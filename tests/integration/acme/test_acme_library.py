"""libjose is loaded only for ACME, and only ACME fails without it."""

from pathlib import Path

from harness import config_of, run_ringlb
from harness.acme import acme_listeners, wait_for_certificate
from harness.operations import editing


def test_libjose_is_loaded_when_a_config_first_needs_it(mock, ringlb, echo, tmp_path):
    broken = tmp_path / "libraries" / "libjose.so.0"
    broken.parent.mkdir()
    broken.touch()
    env = {"LD_LIBRARY_PATH": str(broken.parent)}
    listeners = acme_listeners("a.test")
    lb = ringlb(config_of(echo("a"), top={"listeners": listeners[:1]}), env=env)
    maps = Path(f"/proc/{lb.process.pid}/maps")
    assert "/libjose.so" not in maps.read_text()

    with editing(lb) as config:
        config |= {"listeners": listeners, "acme": mock.settings | {"folder": "acme"}}
    for command in ["check"], []:
        result = run_ringlb(*command, "--config", lb.config_path, env=env)
        assert result.returncode != 0
        assert "acme: needs libjose" in result.stderr and str(broken) in result.stderr
    refusal = lb.admin.call("POST", "/v1/reload")
    assert refusal.status == 422 and "needs libjose" in refusal.text
    assert lb.get("/").upstream == "a"

    broken.unlink()
    lb.admin.post("/v1/reload")
    lb.addresses.append(lb.wait_for_log(r"listening on (\S+)", 2)[1])
    wait_for_certificate(lb, mock, "a.test")
    assert "/libjose.so" in maps.read_text()
