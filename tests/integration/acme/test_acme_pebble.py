"""Against pebble, which checks signatures, nonces and challenges as a real CA does."""

import stat

import pytest

from harness import DEADLINE, wait_until
from harness.acme import acme_metric, encode, serial_of, stored, wait_for_certificate
from harness.operations import editing, upgrade


@pytest.mark.threads
def test_certificates_are_obtained_kept_and_extended(pebble, ordering, tmp_path):
    ca = pebble(refused_nonces=40, reused_proofs=100).start()
    long_name = "x" * 63 + ".long.test"
    ca.resolve("a.test", "www.a.test", long_name)
    lb = ordering(ca, "www.a.test a.test", "nowhere.test", long_name, email="ops@example.com")

    first = wait_for_certificate(lb, ca, "a.test")
    assert serial_of(lb, ca, "www.a.test") == first
    wait_for_certificate(lb, ca, long_name)
    lb.wait_for_log("nowhere.test: no certificate: the http-01 challenge for nowhere.test failed")
    lb.wait_for_log("nowhere.test: no certificate: the tls-alpn-01 challenge")
    wait_until(lambda: acme_metric(lb, "failures_total", "nowhere.test") >= 2, "the failures")
    wait_until(lambda: acme_metric(lb, "obtained_total", "a.test,www.a.test") == 1, "the count")
    assert acme_metric(lb, "failing", "nowhere.test") == 1
    assert acme_metric(lb, "failing", "a.test,www.a.test") == 0
    assert lb.log.count("registered the account") == 1
    good, bad, _ = lb.admin.get("/v1/certificates")["certificates"]
    assert (good["state"], good["last_error"]) == ("valid", None)
    assert good["not_before"] < good["next_attempt"] < good["expiry"]
    assert bad["state"] == "failing" and "for nowhere.test failed" in bad["last_error"]

    upgrade(lb)
    lb.wait_for_log(": stopped$")
    assert serial_of(lb, ca, "a.test") == first

    # A name that fails takes no other out of service, even over a restart.
    names = "a.test www.a.test new.a.test"
    with editing(lb) as config:
        config["listeners"][1]["tls"] = [{"acme": names.split()}]
    lb.admin.post("/v1/reload")
    lb.wait_for_log("challenge for new.a.test failed")
    assert serial_of(lb, ca, "a.test") == first
    lb.stop()
    lb = ordering(ca, names, email="new@example.com")
    assert serial_of(lb, ca, "a.test") == first

    ca.resolve("new.a.test")
    second = wait_for_certificate(lb, ca, "new.a.test")
    wait_until(lambda: serial_of(lb, ca, "a.test") == second, "the old one to go")
    lb.stop()
    assert ca.issued == 3
    folder = tmp_path / "lb-acme"
    assert stored(folder, "account")[1]["email"] == "new@example.com"
    assert stat.S_IMODE(folder.stat().st_mode) == 0o700
    assert {stat.S_IMODE(path.stat().st_mode) for path in folder.iterdir()} == {0o600}


@pytest.mark.once
def test_an_external_account_tls_alpn_and_a_ca_that_is_away(pebble, ordering, tmp_path):
    secret = bytes(range(224, 256))
    ca = pebble(externalAccountBindingRequired=True,
                externalAccountMACKeys={"customer": encode(secret)})
    ca.resolve("a.test", "b.test")
    lb = ordering(ca, "a.test", challenges="tls-alpn-01")
    lb.wait_for_log("no certificate: no answer from https://127.0.0.1.*refused", 2)
    assert lb.get().upstream == "a"
    ca.start()
    lb.wait_for_log("this CA needs an external account", timeout=120)
    lb.stop()

    (tmp_path / "hmac").write_text(encode(secret) + "=\r\n")
    lb = ordering(ca, "a.test", challenges="tls-alpn-01",
                  external_account={"key_id": "customer", "key_file": "hmac"})
    wait_for_certificate(lb, ca, "a.test")
    assert "Attempting to validate w/ HTTP" not in ca.process.log

    ca.stop()
    ca.start()  # it no longer knows the account
    with editing(lb) as config:
        config["listeners"][1]["tls"].append({"acme": ["b.test"]})
    lb.admin.post("/v1/reload")
    wait_for_certificate(lb, ca, "b.test")
    assert lb.log.count("registered the account") == 2


@pytest.mark.once
def test_a_short_certificate_is_renewed_under_load(pebble, ordering, wrk, tmp_path):
    ca = pebble(refused_nonces=20, certificateValidityPeriod=60).start()
    ca.resolve("a.test")
    lb = ordering(ca, "a.test")
    wait_for_certificate(lb, ca, "a.test")
    loads = [wrk(f"https://{lb.addresses[1]}/", *arguments, connections=2, pause_ms=200)
             for arguments in ([], ["--header", "Connection: close"])]

    def entry():
        return stored(tmp_path / "lb-acme", "a.test")[1]

    serial = wait_for_certificate(lb, ca, "a.test")
    old = wait_until(lambda: "chain" in (found := entry()) and found, "the stored certificate")
    new = wait_until(lambda: (found := entry())["key"] != old["key"] and found, "a renewal",
                     2 * DEADLINE)
    wait_for_certificate(lb, ca, "a.test", other_than=serial)
    assert [load.stop().failures for load in loads] == [0, 0]

    # Newer pebbles give advice. Its window is wider than this lifetime, so it may mean at once.
    if "renewalInfo" in wait_until(lambda: ca.get(ca.port, "/dir"), "the directory"):
        lb.wait_for_log("on the CA's advice, renewing at")
    else:
        assert 39000 <= old["renew_ms"] - old["starts_ms"] <= 41000
        assert new["obtained_ms"] >= old["renew_ms"]
