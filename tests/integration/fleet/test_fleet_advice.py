"""Advice on an instance that stays behind the others."""

import shutil

from harness import wait_until
from harness.fleet import spare


def test_an_instance_that_lacks_a_file_is_named_until_it_has_it(join, etcd, authority, tmp_path):
    pools = {"secure": {"upstreams": ["https://127.0.0.1:9"]}}
    one, two = join("one", etcd, pools=pools), join("two", etcd, pools=pools)
    two.admin.post("/v1/pools/secure/upstreams", spare("b"))  # so that its state file has the pool
    two.stop()
    shutil.copy(authority.path, tmp_path / "ca.pem")
    one.admin.patch("/v1/pools/secure", {"tls": {"ca_file": "ca.pem"}})
    (tmp_path / "ca.pem").unlink()
    two = join("two", etcd, pools=pools)

    (advice,) = wait_until(lambda: one.admin.get("/v1/advice")["advice"], "advice")
    assert (advice["code"], advice["pool"]) == ("instances_disagree", "secure")
    assert advice["fix"].startswith("On two, ")
    shutil.copy(authority.path, tmp_path / "ca.pem")
    two.admin.post("/v1/reload")
    wait_until(lambda: one.admin.get("/v1/advice")["advice"] == [], "the advice to go")
