"""The published schema, the examples and the manual agree with what ringlb reads."""

import json
import re

import jsonschema
import pytest

from harness import ROOT, run_ringlb
from harness.certificates import Authority

SCHEMA = json.loads((ROOT / "docs/config.schema.json").read_text())
EXAMPLES = sorted((ROOT / "examples").glob("*.json"))
PAGES = ["configuration.md", "limits.md", "migrating.md"]  # all their blocks are whole configs
PUBLISHED = [*EXAMPLES, *sorted(ROOT.glob("examples/recipes/*.json")),
             ROOT / "packaging/ringlb.json", ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def forms_of(schema):
    """The schema, and all that it offers as alternatives, entries or references."""
    if "$ref" in schema:
        schema = SCHEMA["$defs"][schema["$ref"].rpartition("/")[2]]
    yield schema
    for inner in [*schema.get("anyOf", []), *map(schema.get, ["items", "additionalProperties"])]:
        if inner:
            yield from forms_of(inner)


def fields_of(schema):
    """(name, schema) for each field at any depth."""
    for form in forms_of(schema):
        for name, field in form.get("properties", {}).items():
            yield name, field
            yield from fields_of(field)


def default_of(field):
    default = field.get("default", {})
    if default is False and "anyOf" in field:
        return "off"
    if default in ({}, []):
        return ""
    return f"`{default if isinstance(default, str) else json.dumps(default)}`"


def limits_of(field):
    limits = []
    for form in forms_of(field):
        if "maximum" in form:
            limits.append(f"{form['minimum']:,} to {form['maximum']:,}")
        elif "$comment" in form:
            limits.append(form["$comment"])
        elif isinstance(form.get("enum", [None])[0], str):
            limits.append(", ".join(f"`{choice}`" for choice in form["enum"]))
        elif most := form.get("maxItems", form.get("maxProperties")):
            limits.append(f"up to {most:,}")
    return "; ".join(dict.fromkeys(limits))


def row_of(name, field):
    """How the field's row in the manual begins."""
    return f"| `{name}` | {default_of(field)} | {limits_of(field)} |"


def test_the_published_schema_is_current():
    jsonschema.Draft202012Validator.check_schema(SCHEMA)
    assert json.loads(run_ringlb("schema").stdout) == SCHEMA, \
        "run: build/ringlb schema > docs/config.schema.json"


def test_the_manual_has_each_field_with_its_default_and_limits():
    manual = (ROOT / "docs/configuration.md").read_text()
    rows = {row_of(name, field) for name, field in fields_of(SCHEMA)}
    assert len(rows) > 80
    assert sorted(row for row in rows if row not in manual) == []


@pytest.mark.parametrize("pool", [
    {"vnode": 1}, {"vnodes": 0}, {"algorithm": "random"}, {"remember": "soon"}, {"remember": True},
    {"upstreams": [{"name": "a"}]}, {"health": {"status": [99]}},
])
def test_the_schema_finds_mistakes(pool):
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.Draft202012Validator(SCHEMA).validate(
            {"listeners": [":80"], "pools": {"default": pool}})


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.name)
def test_an_example_runs_and_its_export_fits_the_schema(path, ringlb, echo):
    example = json.loads(path.read_text())
    jsonschema.Draft202012Validator(SCHEMA).validate(example)

    ours = json.loads(re.sub(r"127\.0\.0\.1:900\d", echo("a").address, path.read_text()))
    lb = ringlb(ours | {"listeners": ["127.0.0.1:0"]})
    assert lb.get("/").upstream == "a"
    jsonschema.Draft202012Validator(SCHEMA).validate(lb.admin.get("/v1/config"))


def configs_in(path):
    """The whole configs in a file, or in a page's blocks of JSON."""
    text = path.read_text()
    if path.suffix == ".json":
        return [text]
    blocks = re.findall(r"```json\n(.*?)```", text, re.DOTALL)
    return [block for block in blocks if path.name in PAGES
            or block.startswith("{") and '"listeners"' in block and '"pools"' in block]


@pytest.mark.parametrize("path", [path for path in PUBLISHED if configs_in(path)],
                         ids=lambda path: str(path.relative_to(ROOT)))
def test_each_published_config_passes_check_with_no_warning(path, tmp_path):
    site = Authority(tmp_path).issue()
    (tmp_path / "site.crt").symlink_to(site.path)
    (tmp_path / "site.key").symlink_to(site.key)
    (tmp_path / "admin.token").write_text("a-long-enough-token\n")
    for config in configs_in(path):
        (tmp_path / "ringlb.json").write_text(config)
        result = run_ringlb("check", tmp_path / "ringlb.json")
        # Whether port 80 may be bound depends on who runs the tests.
        said = [line for line in result.stderr.splitlines() if "CAP_NET_BIND_SERVICE" not in line]
        assert (result.returncode, said) == (0, []), config
