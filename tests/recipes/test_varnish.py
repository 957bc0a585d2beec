"""A tier of Varnish caches in front of one nginx."""

import contextlib

import pytest

from applications import Varnish
from deployment import RECIPES
from harness import Nginx
from stories import HitsLost, keeps_hits

RECIPE = RECIPES / "varnish.json"
PAGES = 300


@pytest.fixture(scope="module")
def servers(three, tmp_path_factory):
    origin = Nginx("origin", tmp_path_factory.mktemp("origin"), 'return 200 "$host$request_uri";')
    with contextlib.closing(origin):
        yield three(Varnish, origin)


def pages_of(site, domain):
    """Pages differ in their host, path or query. A test's own domain begins uncached."""
    def fetch(number):
        host, uri = f"site{number % 3}.{domain}", f"/articles/{number // 6}?page={number // 3 % 2}"
        response = site.lb.get(uri, {"Host": host})
        assert response.text == host + uri
        return response.upstream, response["X-Hits"] != "0"

    return fetch


def test_the_hit_rate_is_kept(deploy, servers):
    site = deploy(RECIPE, servers)
    keeps_hits(site, pages_of(site, "ring.test"), PAGES)


def test_modulo_loses_hits(deploy, servers):
    site = deploy(RECIPE, servers, algorithm="modulo")
    with pytest.raises(HitsLost):
        keeps_hits(site, pages_of(site, "modulo.test"), PAGES)
