"""A committed config in front of real servers, and what its operator does with `ringlb ctl`."""

import json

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

    def assert_sound(self):
        result = run_ringlb("check", self.lb.config_path)
        assert (result.returncode, result.stderr) == (0, "")
