"""Tomcat's sessions, for users with cookies and for those who follow ;jsessionid links."""

import pytest

from applications import Jsp
from deployment import PACKAGED, RECIPES
from stories import keeps_sessions, loses_sessions
from users import WebUser

RECIPE = RECIPES / "tomcat.json"


@pytest.fixture(scope="module")
def servers(three):
    return three(Jsp)


def arrivals(site, cookies):
    def arrive():
        user = WebUser(site.lb, "/index.jsp", cookies)
        assert (";jsessionid=" in user.link) != cookies
        return user

    return arrive


@pytest.mark.parametrize("cookies", [True, False], ids=["cookie", "url"])
def test_sessions_are_kept(deploy, servers, cookies):
    site = deploy(RECIPE, servers)
    keeps_sessions(site, arrivals(site, cookies), expiring=["session_idle", "remember"])


def test_the_packaged_config_keeps_cookie_sessions(deploy, servers):
    site = deploy(PACKAGED, servers)
    keeps_sessions(site, arrivals(site, cookies=True), expiring=["session_idle"])


@pytest.mark.parametrize("fields", [{"remember": False}, {"key": ["cookie:JSESSIONID"]}], ids=str)
def test_sessions_in_urls_need_both_settings(deploy, servers, fields):
    site = deploy(RECIPE, servers, **fields)
    assert loses_sessions(site, arrivals(site, cookies=False))
