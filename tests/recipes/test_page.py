"""docs/recipes.md shows exactly the configs that are tested."""

import json
import re
from pathlib import Path

import jsonschema
import pytest

from deployment import RECIPES
from harness import ROOT, run_ringlb

CONFIGS = sorted(RECIPES.glob("*.json"))


def test_the_page_shows_each_recipes_pool():
    page = (ROOT / "docs/recipes.md").read_text()
    blocks = re.findall(r"\(\.\./examples/recipes/(\w+\.json)\):\n\n```json\n(.*?)```", page, re.S)
    pools = {path.name: json.loads(path.read_text())["pools"]["default"] for path in CONFIGS}
    for pool in pools.values():
        del pool["upstreams"]
    assert {name: json.loads(f"{{{block}}}") for name, block in blocks} == pools


@pytest.mark.parametrize("path", CONFIGS, ids=lambda path: path.stem)
def test_a_recipe_is_valid_as_it_stands_and_has_tests(path):
    schema = json.loads((ROOT / "docs/config.schema.json").read_text())
    jsonschema.validate(json.loads(path.read_text()), schema)
    result = run_ringlb("check", path)
    assert (result.returncode, result.stderr) == (0, "")
    assert path.name in Path(__file__).with_name(f"test_{path.stem}.py").read_text()
