"""/openapi.json against the running binary: the same routes, and replies that fit its schemas."""

import json
import re
from functools import reduce
from operator import getitem
from pathlib import Path

import jsonschema
import pytest
import yaml

from harness import config_of, wait_until

METHODS = {"get", "put", "post", "patch", "delete"}
POOL = "/v1/pools/default"
ENTRY = {"name": "d", "address": "127.0.0.1:1"}

# Method, target, body and the status to expect; together they must reach every operation.
CALLS = [
    *(("GET", target, None, 200) for target in [
        "/", "/assets/main.js", "/assets/base.css", "/assets/icon.svg", "/openapi.json", "/healthz",
        "/metrics", "/v1", "/v1/certificates", "/v1/config", "/v1/fleet", "/v1/pools", POOL,
        "/v1/advice"]),
    *(("GET", f"{POOL}/{target}", None, 200) for target in [
        "upstreams", "upstreams/a", "balance", "balance?if_down=false", "hot-keys?limit=5",
        "lookup?key=alice", "lookup?ip=203.0.113.7", "ring?limit=2&offset=1",
        "ring?start=ffffffffffffffff", "ring?samples=4&end=8000000000000000", "fleet/a"]),
    ("GET", f"{POOL}/traffic", None, 200),
    ("POST", f"{POOL}/lookup", {"keys": ["alice"]}, 200),
    ("POST", "/v1/explain", {"url": "/?k=alice", "headers": {"Accept": "*/*"}}, 200),
    ("POST", f"{POOL}/lookup", {"ips": ["::1"]}, 200),
    ("POST", f"{POOL}/upstreams?ranges=true", ENTRY, 201),
    ("POST", f"{POOL}/upstreams", ENTRY, 409),
    ("PUT", f"{POOL}/upstreams/d", ENTRY | {"weight": 2}, 200),
    ("PUT", f"{POOL}/upstreams/e", {"address": "127.0.0.1:1"}, 201),
    ("PATCH", f"{POOL}/upstreams/d", {"state": "draining"}, 200),
    ("DELETE", f"{POOL}/upstreams/e?dry_run=true", None, 200),
    ("DELETE", f"{POOL}/upstreams/nobody", None, 404),
    ("POST", f"{POOL}/rebalance", None, 200),
    ("GET", f"{POOL}/upstreams", None, 200),
    ("GET", f"{POOL}/balance", None, 200),
    ("GET", f"{POOL}/lookup", None, 422),
    ("PUT", f"{POOL}/upstreams", {"upstreams": [ENTRY, "e=127.0.0.1:1"]}, 200),
    ("PATCH", f"{POOL}?ranges=true", {"key": ["ip"], "remember": None}, 200),
    ("PUT", f"{POOL}/upstreams", {"upstreams": []}, 200),
    ("GET", f"{POOL}/lookup?key=alice", None, 200),
    ("GET", f"{POOL}/balance", None, 200),
    ("PUT", "/v1/pools/new", {"upstreams": [ENTRY]}, 201),
    ("PUT", "/v1/pools/new", {"vnodes": 8, "upstreams": [ENTRY]}, 200),
    ("PUT", "/v1/routes", {"routes": [{"pool": "new"}]}, 200),
    ("GET", "/v1/routes", None, 200),
    ("DELETE", "/v1/pools/new", None, 409),
    ("PUT", "/v1/routes", {"routes": []}, 200),
    ("DELETE", "/v1/pools/new", None, 200),
    ("POST", "/v1/reload", None, 200),
    ("GET", "/v1/events?pool=default&limit=50", None, 200),
    ("PATCH", POOL, {"affinity_cookie": True}, 200),
    ("GET", f"{POOL}/lookup?key=alice", None, 200),
    ("POST", f"{POOL}/lookup", {"keys": ["alice"]}, 200),
]


class Description:
    def __init__(self, document):
        self.document = document
        self.operations = {(method.upper(), path): item[method]
                           for path, item in document["paths"].items()
                           for method in METHODS & set(item)}

    def resolve(self, node):
        if "$ref" not in node:
            return node
        return reduce(getitem, node["$ref"].removeprefix("#/").split("/"), self.document)

    def route_of(self, method, target):
        (route,) = [(known, path) for known, path in self.operations if known == method
                    and re.fullmatch(re.sub(r"\{\w+}", "[^/]+", path), target.split("?")[0])]
        return route

    def parts_of(self, schema):
        """The schema and every one that it is composed of."""
        schema = self.resolve(schema)
        parts = [part for word in ("allOf", "anyOf", "oneOf") for part in schema.get(word, [])]
        return [schema, *(found for part in parts for found in self.parts_of(part))]

    def assert_described(self, value, schemas):
        """Replies may grow, so their schemas allow unknown fields; this does not."""
        parts = [part for schema in schemas for part in self.parts_of(schema)]
        if isinstance(value, list):
            for item in value:
                self.assert_described(item, [part["items"] for part in parts if "items" in part])
        elif isinstance(value, dict) and parts != [{"type": "object"}]:
            for name, item in value.items():
                found = [part.get("properties", {}).get(name) or part.get("additionalProperties")
                         for part in parts]
                assert any(found), f"the field {name} is not described"
                self.assert_described(item, filter(None, found))

    def validate(self, value, schema):
        whole = schema | {"components": self.document["components"]}  # where each $ref points
        jsonschema.Draft202012Validator(whole).validate(value)
        self.assert_described(value, [schema])

    def check_request(self, operation, target, body):
        parameters = {self.resolve(item)["name"] for item in operation.get("parameters", [])}
        assert set(re.findall(r"[?&](\w+)=", target)) <= parameters
        if body is not None:
            self.validate(body, operation["requestBody"]["content"]["application/json"]["schema"])

    def check_response(self, operation, response):
        key = "default" if response.status >= 400 else str(response.status)
        described = self.resolve(operation["responses"][key])
        media_type = response["Content-Type"].split(";")[0]
        assert all(name in response for name in described.get("headers", {}))
        self.validate(response.json if "json" in media_type else response.text,
                      described["content"][media_type]["schema"])


@pytest.fixture
def lb(echo, proxy):
    return proxy(echo("a"), echo("b"), "down=127.0.0.1:1", key=["query:k"], vnodes=16,
                 remember="1m", health={"interval": "100ms", "fall": 1})


@pytest.fixture
def api(lb):
    return Description(lb.admin.get("/openapi.json"))


def test_it_has_exactly_the_routes_that_are_served(lb, api):
    index = lb.admin.get("/v1")
    assert set(api.operations) == {(route["method"], route["path"]) for route in index["routes"]}
    assert api.document["info"]["version"] == index["version"]


def test_real_requests_and_replies_fit_it(lb, api):
    wait_until(lambda: not lb.admin.upstreams()["down"]["healthy"])
    wait_until(lambda: lb.get("/?k=alice") and lb.admin.get("hot-keys")["keys"])

    for method, target, body, status in CALLS:
        operation = api.operations[api.route_of(method, target)]
        response = lb.admin.call(method, target, body)
        assert response.status == status, f"{method} {target}: {response}"
        api.check_request(operation, target, body)
        api.check_response(operation, response)
    assert {api.route_of(*call[:2]) for call in CALLS if call[3] < 400} == set(api.operations)


def test_it_is_well_formed(api):
    """Debian has the schema of OpenAPI 3.0 alone, which differs from 3.1 in its schema objects.
    So those are checked as JSON Schema, and the rest of the document as 3.0."""
    def without_schemas(node):
        if "$ref" in node:
            assert api.resolve(node)
        if "schema" in node:
            jsonschema.Draft202012Validator.check_schema(node["schema"])
            return node | {"schema": {}}
        return node

    outline = json.loads(json.dumps(api.document), object_hook=without_schemas)
    for schema in outline["components"].pop("schemas").values():
        jsonschema.Draft202012Validator.check_schema(schema)
    standard = Path("/usr/share/openapi-specification/schemas/v3.0/schema.yaml").read_text()
    jsonschema.validate(outline | {"openapi": "3.0.3"}, yaml.safe_load(standard))
    assert len({item["operationId"] for item in api.operations.values()}) == len(api.operations)


def test_it_says_which_routes_need_the_token(ringlb, tmp_path):
    (tmp_path / "token").write_text("correct-horse-battery")
    lb = ringlb(config_of("127.0.0.1:1", top={"admin": {"token_file": "token"}}))

    for (method, path), operation in Description(lb.admin.get("/openapi.json")).operations.items():
        response = lb.admin.call(method, path.format(pool="default", name="main.js"))
        assert response.status == (200 if operation.get("security") == [] else 401), path


def test_the_dashboard_has_a_strict_policy_and_serves_only_its_own_files(lb):
    policy = lb.admin.call("GET", "/")["Content-Security-Policy"]
    assert "default-src 'none'" in policy and "frame-ancestors 'none'" in policy
    assert set(re.findall(r" ([^ ;]+)(?=;|$)", policy)) == {"'none'", "'self'", "'script'"}
    for name in "missing.js", "index.html", "main":
        assert lb.admin.call("GET", f"/assets/{name}").status == 404
