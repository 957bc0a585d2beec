"""The Containerfile, and the Compose and Kubernetes examples, agree with the real binary.

tests/container/run.sh builds and runs the image itself.
"""

import json
import re

import pytest
import yaml

from harness import ROOT, run_ringlb, wait_until

CONTAINERFILE = (ROOT / "Containerfile").read_text()
COMMAND = json.loads(re.search(r"^CMD (.*)", CONTAINERFILE, re.M)[1])
CONFIG_PATH = COMMAND[COMMAND.index("--config") + 1]
STATE_FOLDER = re.search(r"^WORKDIR (\S+)\nVOLUME \1$", CONTAINERFILE, re.M)[1]


@pytest.fixture
def run_as_image(ringlb, echo, tmp_path):
    """Checks a config as it is written, then runs it with the image's command on loopback."""
    def run(text, variables):
        path = tmp_path / "ringlb.json"
        path.write_text(text)
        command = [path if word == CONFIG_PATH else word for word in COMMAND]
        checked = run_ringlb("check", *command, env=variables, cwd=tmp_path)
        assert (checked.returncode, checked.stderr) == (0, "")

        lb = ringlb(*command, "--listen", "127.0.0.1:0", "--admin", "127.0.0.1:0", "--workers", 1,
                    "--upstream", echo("a").address, "--shutdown-delay", "0s", env=variables)
        cookies = wait_until(lambda: lb.get().all("Set-Cookie"), "a check to pass in time")
        assert cookies[0].startswith("ringlb=")
        assert json.loads(text)["pools"]["default"]["via"] is False
        _, *probe = json.loads(re.search(r"^HEALTHCHECK .* CMD (.*)", CONTAINERFILE, re.M)[1])
        assert run_ringlb(*probe, env={"RINGLB_ADMIN": lb.admin.address}).returncode == 0
        return json.loads(text)

    return run


def test_the_compose_example(run_as_image):
    folder = ROOT / "examples/compose"
    services = yaml.safe_load((folder / "compose.yaml").read_text())["services"]
    service = services["ringlb"]
    mounts = {target: source for source, target, *_ in (v.split(":") for v in service["volumes"])}
    config = run_as_image((folder / mounts[CONFIG_PATH]).read_text(), service["environment"])

    assert (folder / service["build"]["context"] / service["build"]["dockerfile"]).is_file()
    assert STATE_FOLDER in mounts
    assert service["ports"][0].endswith(config["listeners"][0]["address"])
    assert service["environment"]["APP_ADDRESS"].partition(":")[0] in services
    assert config["dns"]["max_ttl"] == "2s"  # Docker's answers have a TTL of 600 s


def test_the_kubernetes_example(run_as_image, tmp_path):
    objects = {(item["kind"], item["metadata"]["name"]): item
               for path in (ROOT / "examples/kubernetes").glob("*.yaml")
               for item in yaml.safe_load_all(path.read_text())}
    pod = objects["Deployment", "ringlb"]["spec"]["template"]["spec"]
    (container,) = pod["containers"]
    volumes = {volume["name"]: volume for volume in pod["volumes"]}
    mounts = {mount["mountPath"]: volumes[mount["name"]] for mount in container["volumeMounts"]}
    variables = {entry["name"]: entry.get("value", "shop") for entry in container["env"]}
    assert "secret" in mounts[variables["RINGLB_TOKEN_FILE"].rpartition("/")[0]]
    assert STATE_FOLDER in mounts

    (tmp_path / "token").write_text("a-long-enough-token")
    folder, _, name = CONFIG_PATH.rpartition("/")
    text = objects["ConfigMap", mounts[folder]["configMap"]["name"]]["data"][name]
    config = run_as_image(text, variables | {"RINGLB_TOKEN_FILE": str(tmp_path / "token")})

    ports = {port["name"]: f":{port['containerPort']}" for port in container["ports"]}
    assert ports == {"http": config["listeners"][0]["address"], "admin": config["admin"]["address"]}
    for probe in "startupProbe", "readinessProbe", "livenessProbe":
        assert container[probe]["httpGet"] == {"path": "/healthz", "port": "admin"}
    seconds = {key: int(time.removesuffix("s")) for key, time in config["timeouts"].items()}
    delay, rest = seconds["shutdown_delay"], seconds["shutdown"]
    readiness = container["readinessProbe"]
    assert readiness["periodSeconds"] * readiness["failureThreshold"] < delay
    assert delay + rest < pod["terminationGracePeriodSeconds"]

    (upstream,) = config["pools"]["default"]["upstreams"]
    service = objects["Service", upstream["address"].partition(".")[0]]["spec"]
    assert service["clusterIP"] == "None" and upstream["dns"] == "a"
    assert upstream["address"].endswith(f":{service['ports'][0]['port']}")
