"""What is in etcd: a key for each pool, the migration to that, and values that cannot be used."""

import json
from pathlib import Path

import pytest

from harness import answer, wait_until
from harness.etcd_cluster import POOLS, STATE_KEY, encode, is_change
from harness.fleet import spare, wait_for_agreement, wait_for_names
from harness.operations import editing

FIXTURES = Path(__file__).parent / "fixtures"
OLD_INSTANCE = "/ringlb/instances/1"
OTHER = {"other": {"vnodes": 4, "upstreams": [spare("o")]}}


def many_pools(count):
    return {f"p{number}": {"vnodes": 1, "upstreams": [spare("u")]} for number in range(count)}


def generations(lb):
    return [(instance["name"], instance["pools"]["default"]["generation"])
            for instance in lb.admin.get("/v1/fleet")["instances"]]


def test_a_change_among_many_pools_writes_and_reads_only_its_own(join, etcd, relay):
    one, two = join("one", relay, pools=many_pools(300)), join("two", etcd, pools=many_pools(300))
    one.admin.post("upstreams", spare("b"))
    one.admin.post("upstreams", spare("c"))
    wait_for_agreement(one, "one", "two")
    fleet = wait_for_agreement(two, "one", "two")
    assert [len(instance["pools"]) for instance in fleet["instances"]] == [301, 301]
    before, sizes = etcd.pairs("/ringlb/"), []

    def measure(message, forward):
        data = forward()
        if encode("/ringlb/reports0").encode() not in message.body:  # the advice's regular look
            sizes.append(len(message.body) + len(data))
        return data

    relay.intercept = measure
    one.admin.delete("/v1/pools/p7/upstreams/u")
    wait_for_agreement(two, "one", "two")
    assert max(sizes) < 5000
    wait_for_agreement(one, "one", "two")
    written = [key for key, pair in etcd.pairs("/ringlb/").items() if pair != before.get(key)]
    assert [key for key in written if key.startswith(STATE_KEY)] == [POOLS + "p7"]
    # And each instance's record, with one part of its report. A first head may come at any time.
    assert len([key for key in written if "/tally/" not in key]) == 5


def test_format_2_is_read(join, etcd):
    join("one", etcd, upstreams=[], pools={"gone": {}}, prefix="/elsewhere/").stop()
    for key, value in json.loads((FIXTURES / "etcd-format-2.json").read_text()).items():
        etcd.put(json.dumps(value), "/ringlb/" + key)
    lb = join("one", etcd, upstreams=[spare("x")], pools={"gone": {}})
    assert [(pool["name"], pool["generation"]) for pool in lb.admin.get("/v1/pools")["pools"]
            if pool["name"] != "default"] == [("made", 2)]
    assert lb.admin.owners(["alice", "bob"]) == ["a", "b"]
    assert "x" not in lb.admin.upstreams()  # the fixture lists that edit as applied
    assert lb.admin.get("/v1/routes")["generation"] == 3
    assert [name for name, _ in generations(lb)] == ["lb-1:9280", "one"]
    assert generations(lb)[0][1] == 6


def test_format_1_is_kept_while_an_instance_needs_it_and_then_migrated_whole(join, cluster):
    (etcd,) = cluster(flags=["--max-txn-ops", 50]).members
    value = json.loads((FIXTURES / "etcd-state-format-1.json").read_text())
    value["pools"] |= many_pools(300) | {"broken": {"vnodes": "many"}}
    value["generations"] |= dict.fromkeys([*many_pools(300), "broken"], 3)
    etcd.put(json.dumps(value))
    etcd.put((FIXTURES / "etcd-instance-format-1.json").read_text(), OLD_INSTANCE)
    lb = join("one", etcd, pools={"p0": {}})
    assert lb.admin.owners(["alice", "bob"]) == ["a", "b"]
    assert generations(lb) == [("lb-1:9280", 6), ("one", 7)]
    assert not lb.admin.get("/v1/fleet")["in_agreement"]

    assert lb.admin.delete("upstreams/c")["generation"] == 8
    for method, path, body, message in [
            ("PUT", "/v1/pools/made", {}, "pools cannot be created"),
            ("DELETE", "/v1/pools/p0", None, "pools cannot be created or deleted"),
            ("PUT", "/v1/routes", {"routes": [{"pool": "default"}]}, "routes cannot be set"),
            ("PATCH", "upstreams/a", {"backup": True}, '"backup" cannot be shared')]:
        for query in "?dry_run=true", "":
            response = lb.admin.call(method, path + query, body)
            assert response.status == 503 and message in response.json["detail"]
    with editing(lb) as config:
        config["pools"]["default"]["no_key"] = "least_busy"
    lb.admin.post("/v1/reload")
    assert "0.1.0" in lb.admin.get("")["trouble"]
    assert list(etcd.pairs()) == [STATE_KEY]
    stored = json.loads(etcd.get())
    assert stored["generations"] == value["generations"] | {"default": 8}
    assert stored["pools"]["broken"] == {"vnodes": "many"}

    etcd.call("kv/deleterange", key=encode(OLD_INSTANCE))
    lb.admin.put("/v1/pools/made", {})
    assert json.loads(etcd.get()) == {"format": 2}
    assert len(etcd.pairs(POOLS)) == 303
    assert etcd.record("p299")["generation"] == 3
    assert etcd.record("broken")["config"] == {"vnodes": "many"}
    pool = lb.admin.get("")
    assert (pool["generation"], pool["no_key"], pool["trouble"]) == (9, "least_busy", None)


def test_the_fleet_goes_back_to_format_1_on_request(join, etcd):
    lb = join("one", etcd)
    lb.admin.post("upstreams", spare("b"))
    assert etcd.format() == 2
    etcd.put("", "/ringlb/instances/keep-format-1")
    wait_until(lambda: etcd.format() == 1)
    lb.admin.post("upstreams", spare("c"))
    assert list(etcd.pairs()) == [STATE_KEY]
    assert json.loads(etcd.get())["generations"] == {"default": 3}


def test_a_value_that_cannot_be_used_troubles_only_its_pool(join, etcd):
    one, two = join("one", etcd, pools=OTHER), join("two", etcd, pools=OTHER)
    for number, (value, message) in enumerate([
            ("\0junk", "is damaged"), ("", "is damaged"), ('{"format": 2}', "generation"),
            ('{"format": 2, "generation": 9, "config": {"vnodes": "many"}}', "vnodes"),
            ('{"format": 3}', "has format 3")]):
        etcd.put(value, POOLS + "default")
        wait_until(lambda: message in (two.admin.get("")["trouble"] or ""), message)
        assert not one.admin.get("/v1/fleet")["in_agreement"]
        one.admin.post("/v1/pools/other/upstreams", spare(f"o{number}"))
        wait_until(lambda: f"o{number}" in two.admin.upstreams("other"))
        if number == 0:
            two.stop()
            two = join("two", etcd, upstreams=[spare("b")], pools=OTHER)
        assert two.get().upstream == "a"
        assert etcd.pairs(POOLS)[POOLS + "default"][1] == value

        response = one.admin.call("PATCH", "", {"attempts": number + 4})
        assert response.status == (503 if "format 3" in message else 200)
        if number == 0:  # the edit that had to wait
            wait_for_names(one, "b")
            one.admin.put("upstreams", {"upstreams": json.loads(
                one.config_path.read_text())["pools"]["default"]["upstreams"]})
            wait_for_names(two, "a")
        if response.status == 200:
            wait_until(lambda: two.admin.get("")["trouble"] is None)


@pytest.mark.parametrize("value, message, status", [
    ('{"format": 3}', "has format 3", 503), ("\0junk", "is damaged", 201)], ids=["newer", "junk"])
def test_a_head_that_cannot_be_used_is_left_alone(join, etcd, value, message, status):
    lb = join("one", etcd)
    etcd.put(value)
    lb.wait_for_log(message)
    assert lb.admin.call("POST", "upstreams", spare("b")).status == status
    assert not lb.admin.get("/v1/fleet")["in_agreement"]
    assert etcd.get() == value
    etcd.call("kv/deleterange", key=encode(STATE_KEY))
    lb.admin.post("upstreams", spare("c"))
    wait_for_agreement(lb, "one")


def test_a_pool_too_large_for_etcd_troubles_only_itself_and_can_be_shrunk(join, cluster):
    (etcd,) = cluster(flags=["--max-request-bytes", 20000]).members
    large = {"vnodes": 1, "upstreams": [spare(f"{number:0>250}") for number in range(100)]}
    lb = join("one", etcd, pools={"large": large} | many_pools(200))
    assert "too large" in lb.admin.get("/v1/pools/large")["trouble"]
    assert len(lb.admin.upstreams("large")) == 100
    assert len(etcd.pairs(POOLS)) == 201
    lb.admin.post("upstreams", spare("b"))

    assert lb.admin.call("PATCH", "/v1/pools/large", {"attempts": 2}).status == 503
    lb.admin.put("/v1/pools/large/upstreams", {"upstreams": []})
    wait_for_agreement(lb, "one")
    assert lb.admin.get("/v1/pools/large")["trouble"] is None
    assert etcd.record("large")["config"]["upstreams"] == []


def test_a_write_that_etcd_applies_although_it_is_full_counts(join, relay):
    lb = join("one", relay)
    for name, is_applied in ("b", True), ("c", False):
        def be_full(message, forward):
            if not is_change(message):
                return forward()
            if is_applied:
                forward()
            return answer("429 Too Many Requests", {"Connection": "close"},
                          '{"message": "etcdserver: mvcc: database space exceeded", "code": 8}')

        relay.intercept = be_full
        response = lb.admin.call("POST", "upstreams", spare(name))
        assert response.status == (201 if is_applied else 503)
        assert "unknown" not in response.text
        assert list(lb.admin.upstreams()) == ["a", "b"]
