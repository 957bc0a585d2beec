"""A committed config in front of real servers, and what its operator does with `ringlb ctl`."""

import json
import re
import shlex

from harness import ROOT, run_ringlb, wait_until
from harness.draining import ctl, figures

RECIPES = ROOT / "examples" / "recipes"
PACKAGED = ROOT / "packaging" / "ringlb.json"


class Deployment:
    """Runs the config at `path` with the addresses of the first two servers; the third is spare."""

    def __init__(self, ringlb, path, servers, **fields):
        config = json.loads(path.read_text())
        *first, self.spare = servers
        config["pools"]["default"] |= {"upstreams": [server.entry for server in first], **fields}
        self.lb = ringlb(config | {"listeners": ["127.0.0.1:0"], "admin": {}})
        for server in first:
            self.wait_for(server.name, "healthy", True)

    def ctl(self, *words):
        result = ctl(self.lb, *words)
        assert result.returncode == 0, result.stderr
        return result.stdout

    def scale_up(self):
        self.ctl("add", f"{self.spare.name}={self.spare.address}")
        self.wait_for(self.spare.name, "healthy", True)

    def wait_for(self, name, field, value):
        wait_until(lambda: figures(self.lb, field)[name] == value, f"{name}'s {field}: {value}")

    def finish_drain(self, name):
        self.ctl("drain", name, "--wait")
        assert json.loads(self.ctl("remove", name, "--json"))["moved"]["sessions_lost"] == 0

    def advice(self):
        return {entry["code"]: entry for entry in self.lb.admin.get("/v1/advice")["advice"]}

    def follow_advice(self, code):
        """Runs the command that its fix gives."""
        fix = wait_until(lambda: self.advice().get(code), f"the advice {code}")["fix"]
        self.ctl(*shlex.split(re.search("`ringlb ctl (.*?)`", fix)[1]))

    def assert_sound(self):
        """No warning, and no advice either now or earlier."""
        assert self.advice() == {}
        assert ": advice " not in self.lb.log
        result = run_ringlb("check", self.lb.config_path)
        assert (result.returncode, result.stderr) == (0, "")
