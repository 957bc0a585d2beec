"""PHP's own sessions, behind nginx."""

import gzip
import json

import pytest

from applications import Php
from deployment import PACKAGED, RECIPES
from stories import is_mended_by_advice, keeps_sessions, loses_sessions
from users import WebUser

RECIPE = RECIPES / "php.json"


@pytest.fixture(scope="module")
def servers(three):
    return three(Php)


def test_sessions_are_kept_and_logouts_end_the_drain(deploy, servers):
    site = deploy(RECIPE, servers)
    keeps_sessions(site, lambda: WebUser(site.lb))


def test_the_packaged_config_keeps_sessions(deploy, servers):
    site = deploy(PACKAGED, servers)
    keeps_sessions(site, lambda: WebUser(site.lb), expiring=["session_idle"])


def test_hashing_the_id_alone_loses_sessions(deploy, servers):
    site = deploy(RECIPE, servers, companion_cookie=False)
    assert loses_sessions(site, lambda: WebUser(site.lb))
    assert is_mended_by_advice(site, lambda: WebUser(site.lb), "session_cookie_not_pinned")


def test_nginx_still_compresses(deploy, servers):
    accept = {"Accept-Encoding": "gzip"}
    assert json.loads(gzip.decompress(deploy(RECIPE, servers).lb.get("/", accept).body))["id"]
    assert deploy(RECIPE, servers, via=True).lb.get("/", accept).json["id"]
