"""Express, with express-session's store in memory."""

import pytest

from applications import Node
from deployment import PACKAGED, RECIPES
from stories import is_mended_by_advice, keeps_sessions, loses_sessions
from users import WebUser

RECIPE = RECIPES / "express.json"


@pytest.fixture(scope="module")
def servers(three):
    return three(Node, "express_server.js")


def test_sessions_are_kept_and_logouts_end_the_drain(deploy, servers):
    site = deploy(RECIPE, servers)
    keeps_sessions(site, lambda: WebUser(site.lb))


def test_the_packaged_config_keeps_sessions(deploy, servers):
    site = deploy(PACKAGED, servers)
    keeps_sessions(site, lambda: WebUser(site.lb), expiring=["session_idle"])


def test_the_wrong_cookie_name_loses_sessions(deploy, servers):
    site = deploy(RECIPE, servers, key=["cookie:sid"])
    assert loses_sessions(site, lambda: WebUser(site.lb))
    assert is_mended_by_advice(site, lambda: WebUser(site.lb), "key_never_present")
