"""The dashboard in a real browser. A script error or a breach of its policy fails any test."""

import re

import pytest
from selenium.webdriver.common.keys import Keys

from harness import answer, config_of, wait_until
from harness.browser import DESK, PHONE, Browser
from harness.busy import Busy, begin, enqueue
from harness.certificates import tls_listener

pytestmark = [pytest.mark.once, pytest.mark.xdist_group("browser")]

NAMES = "#upstreams .chip"


@pytest.fixture(scope="module")
def browser():
    started = Browser()
    yield started
    started.close()


@pytest.fixture
def page(browser, own):
    """Asks for `own`, so that the page is left before its balancer stops."""
    yield browser
    assert browser.leave() == []


@pytest.fixture
def lb(echo, proxy):
    return proxy(echo("a"), echo("b"), echo("c"), key=["query:k"])


def show(page, lb, **options):
    page.open(lb.admin.url, **options)
    page.wait_for(NAMES)


def tab_to(page, name):
    for _ in range(40):
        if page.focused() == name:
            return
        page.press(Keys.TAB)
    pytest.fail(f"Tab does not reach {name!r}")


def contrast(*colours):
    """WCAG's contrast ratio of two CSS rgb() colours."""
    def luminance(colour):
        channels = [int(number) / 255 for number in re.findall(r"\d+", colour)]
        linear = [c / 12.92 if c <= 0.04045 else ((c + 0.055) / 1.055) ** 2.4 for c in channels]
        return 0.2126 * linear[0] + 0.7152 * linear[1] + 0.0722 * linear[2]

    darker, lighter = sorted(map(luminance, colours))
    return (lighter + 0.05) / (darker + 0.05)


def test_the_ring_and_the_table_show_the_real_shares(page, lb):
    show(page, lb)
    shares = [row["share"] for row in lb.admin.get("balance")["upstreams"]]
    slices = page.run("""return [...document.querySelectorAll("#ring .slice")].map((slice) =>
        [slice.getTotalLength(), getComputedStyle(slice).stroke])""")
    bars = page.run("""return [...document.querySelectorAll("#upstreams .fill")].map((fill) =>
        getComputedStyle(fill).backgroundColor)""")
    lengths, colours = zip(*slices)

    assert page.texts("#upstreams .percent") == [f"{share:.1%}" for share in shares]
    assert page.texts("#upstreams .expected") == ["expected 33.3%"] * 3
    assert [length / sum(lengths) for length in lengths] == pytest.approx(shares, abs=0.002)
    assert list(colours) == bars and len(set(colours)) == 3
    loaded = page.run('return performance.getEntriesByType("resource").map(({name}) => name)')
    assert loaded and all(url.startswith(f"{lb.admin.url}/") for url in loaded)


def test_traffic_hot_keys_and_health_are_live(page, echo, proxy):
    b = echo("b")
    lb = proxy(echo("a"), b, key=["query:k"],
               health={"path": "/healthz", "interval": "200ms", "timeout": "20s"})
    show(page, lb)

    wait_until(lambda: lb.get("/?k=alice") and page.texts("#rate") != ["0"])
    wait_until(lambda: lb.get("/?k=alice") and page.texts("#hot-keys code") == ["alice"])
    b.health_status = 500
    page.wait_for("#healthy", "1 of 2")
    assert page.texts(NAMES) == ["b", "a"]
    assert page.texts("#upstreams .status") == ["down", "up"]
    page.wait_for("#upstreams .detail", "500")
    lb.stop()
    page.wait_for("#trouble", "does not answer")


def test_a_typed_key_shows_where_it_lands_and_follows_changes(page, lb):
    show(page, lb)
    page.find("#lookup-key").send_keys("alice")
    page.wait_for("#lookup-result code", "4f1a4f97e8b355aa")
    assert page.texts("#lookup-result .answer .chip") == page.texts("#ring-name") == ["a"]
    assert page.run('return document.getElementById("ring-marker").style.rotate')[:5] == "0.308"

    lb.admin.delete("upstreams/a")
    page.wait_for("#lookup-result .answer .chip", lb.admin.owners(["alice"])[0])


def test_adding_draining_and_removing_are_previewed_and_need_no_mouse(page, lb):
    show(page, lb)
    entry = {"name": "d", "address": "127.0.0.1:1"}
    forecast = lb.admin.post("upstreams?dry_run=true", entry)["moved"]["share"]

    tab_to(page, "Add upstream")
    page.press(Keys.ENTER, entry["address"], Keys.TAB, "d", Keys.ENTER)
    page.wait_for("#change-preview", f"{forecast:.1%} of keys would move")
    assert len(page.texts("#change-preview li")) == 3 and "d" not in lb.admin.upstreams()
    page.press(Keys.ENTER)
    page.wait_for("#notice", "Added")

    for verb, state in ("Drain", "draining"), ("Enable", "active"), ("Remove", None):
        before = lb.admin.upstreams()["d"]["state"]
        page.wait_for(f'[aria-label="{verb} d"]')
        tab_to(page, f"{verb} d")
        page.press(Keys.ENTER)
        page.wait_for("#change-submit", verb)
        assert lb.admin.upstreams()["d"]["state"] == before
        tab_to(page, verb)
        page.press(Keys.ENTER)
        wait_until(lambda: not page.texts("#change"))
        assert lb.admin.upstreams().get("d", {}).get("state") == state


def test_a_pool_without_a_key_promises_no_hot_keys(page, echo, proxy):
    show(page, proxy(echo("a"), key=[]))
    page.wait_for("#hot-note", "this pool has no key")


def test_sessions_are_shown_and_a_harmful_change_is_warned_of(page, echo, proxy):
    lb = proxy(echo("a"), key=["query:k"], remember="1h")
    for key in "xyz":
        lb.get(f"/?k={key}")
    show(page, lb)
    assert page.texts("#upstreams .sessions") == ["3"]

    page.find('[aria-label="Drain a"]').click()
    page.wait_for("#change-preview", "the last available upstream")
    assert len(page.texts("#change-preview .warning")) == 1
    page.find("#change-submit").click()
    page.wait_for("#upstreams .detail", "3 sessions left")
    lb.admin.patch("", {"affinity_cookie": True})
    page.wait_for("#upstreams .sessions", "3+")
    page.find('[aria-label="Remove a"]').click()
    page.wait_for("#change-preview", "This would end about 3 sessions.")
    page.find("#change-submit").click()
    page.wait_for("#notice", "about 3 sessions ended")


def test_a_pool_without_a_key_says_so(page, echo, proxy):
    show(page, proxy(echo("a"), key=[], affinity_cookie=True))
    page.wait_for("body", "key: none")
    page.find("#add").click()
    page.press("127.0.0.1:1", Keys.ENTER)
    page.wait_for("#change-preview", "No session would end.")


def test_an_upstream_that_answers_500_is_not_green_until_it_recovers(page, echo, proxy):
    lb = proxy(echo("a", lambda asked: answer(int(asked.target[1:]))))
    show(page, lb)
    assert page.texts("#upstreams :is(.status, .errors, .latency)") == ["up", "–", "–"]

    def shows(status, *texts):
        lb.get(f"/{status}")
        return page.texts("#healthy, #upstreams .status, #reasons strong") == list(texts)

    wait_until(lambda: shows(500, "0 of 1", "failing", "owner")
               and page.texts("#error-rate, #upstreams .errors") == ["100%"] * 2
               and page.texts("#upstreams .latency") != ["–"])
    wait_until(lambda: all(lb.get("/200") for _ in range(20))
               and shows(200, "1 of 1", "up", "owner"))


def test_lookup_leads_to_explain_which_follows_a_pin(page, echo, proxy):
    lb = proxy(echo("a"), echo("b"), key=["query:k"], affinity_cookie=True)
    pin = lb.get(f"/?k={lb.admin.key_for('b')}")["Set-Cookie"].split(";")[0]
    show(page, lb)
    page.find("#lookup-key").send_keys(lb.admin.key_for("a"))
    page.wait_for("#lookup-result", "a pin outranks")
    page.run('document.querySelector(".pin-note button").click()')
    page.press(f"Cookie: {pin}", Keys.ENTER)
    page.wait_for("#explain-result", "pinned")
    assert page.texts("#explain-result .chip") == ["b"]


def test_advice_events_routes_certificates_and_the_fleet_are_shown_as_text(
        page, ringlb, authority):
    name = "<b>&"
    lb = ringlb({
        "listeners": [tls_listener(authority.issue("expired.test", days=-1))],
        "pools": {"default": {"upstreams": ["a=127.0.0.1:1"]}, name: {"upstreams": ["z=[::1]:1"]}},
        "routes": [{"path_regex": name, "header": {"X-Beta": True}, "pool": name},
                   {"host": "old.test", "redirect": "https://new.test{uri}"}]})
    show(page, lb)
    (advice,) = lb.admin.get("/v1/advice")["advice"]
    page.wait_for("#advice .message", advice["message"].replace("`", ""))
    page.wait_for("#advice .fix", advice["fix"].replace("`", ""))
    page.wait_for("#certificates .status", "expired")
    page.wait_for("#fleet .status", "this one")
    page.wait_for("#routes", "header X-Beta present")
    page.wait_for("#routes", "redirect to https://new.test{uri}")
    lb.admin.post("upstreams", {"name": name, "address": "127.0.0.1:1"})
    page.wait_for("#events .message", f"add upstream {name}")
    assert not page.texts("#board b")

    page.find("#routes a").click()
    page.wait_for(NAMES, "z")
    assert not page.texts("#events li")


def test_a_cancelled_refused_or_outdated_change_does_nothing(page, lb):
    show(page, lb)
    page.find("#add").click()
    page.press("127.0.0.1:1", Keys.TAB, "a", Keys.ENTER)
    page.wait_for("#change-error", "already")
    page.press(Keys.ESCAPE)
    page.find("#rebalance").click()
    page.wait_for("#change-preview", "would move")
    page.find("#change-cancel").click()
    assert lb.admin.get("")["generation"] == 1

    page.find('[aria-label="Remove a"]').click()
    page.wait_for("#change-preview", "33.2%")
    lb.admin.delete("upstreams/c")
    page.find("#change-submit").click()
    page.wait_for("#change-error", "The pool changed")
    page.wait_for("#change-preview", f'{lb.admin.get("balance")["upstreams"][0]["share"]:.1%}')
    assert list(lb.admin.upstreams()) == ["a", "b"]


def test_it_asks_for_the_token_and_keeps_it_for_the_tab(page, ringlb, tmp_path):
    (tmp_path / "token").write_text("correct-horse-battery\n")
    lb = ringlb(config_of("a=127.0.0.1:1", top={"admin": {"token_file": "token"}}))
    page.open(lb.admin.url)

    for wrong in "wrong", "not \u20ac either":
        page.find("#token").send_keys(wrong, Keys.ENTER)
        page.wait_for("#token-error", "not the token")
    assert not page.texts("#board")
    page.find("#token").send_keys("correct-horse-battery", Keys.ENTER)
    page.wait_for(NAMES, "a")
    show(page, lb)
    page.find("#sign-out").click()
    page.wait_for("#sign-in")


def test_names_and_keys_stay_text(page, proxy):
    name = '<img src=x> & "quoted" /?#%'
    lb = proxy({"name": name, "address": "127.0.0.1:1"}, key=["path"])
    show(page, lb)
    page.find("#lookup-key").send_keys("<b>key</b>")
    page.wait_for("#lookup-result .chip", name)
    page.find("#upstreams .remove").click()
    page.wait_for("#change-preview", name)

    assert page.texts(NAMES) == [name] and not page.texts("#board img, #board b, dialog img")
    page.find("#change-submit").click()
    page.wait_for("#upstreams-note", "no upstreams")


def test_another_pool_can_be_chosen(page, ringlb):
    pools = {"default": {"upstreams": ["a=127.0.0.1:1"]},
             "images": {"upstreams": ["i=127.0.0.1:1"], "algorithm": "rendezvous"}}
    lb = ringlb({"pools": pools, "routes": [{"path_prefix": "/img", "pool": "images"}]})
    show(page, lb)
    page.find("#pool").send_keys("images")
    page.wait_for("#placement", "rendezvous")
    assert page.texts(NAMES) == ["i"] and not page.texts("#rebalance")


@pytest.mark.parametrize("count, size, scheme", [
    (3, DESK, "light"), (3, PHONE, "dark"), (200, DESK, "dark"), (200, PHONE, "light"),
])
def test_it_fits_and_is_legible(page, proxy, count, size, scheme):
    names = ["long-" * 50, *(f"cache-{number}" for number in range(1, count))]
    show(page, proxy(*(f"{name}=127.0.0.1:1" for name in names), vnodes=256),
         size=size, scheme=scheme)
    card, *inks = page.run("""const style = (selector) =>
            getComputedStyle(document.querySelector(selector));
        return [style(".card").backgroundColor,
                ...[".chip", ".hint", "#live", "#upstreams .toggle"].map((s) => style(s).color)]""")
    overflows = page.run("""return [document.documentElement, document.querySelector(".scroller")]
        .map((node) => node.scrollWidth - node.clientWidth)""")

    assert page.texts(NAMES) == names and len(page.texts("#ring .slice")) == count
    assert overflows == [0, 0] and page.run("return innerWidth") == size[0]
    assert (contrast(card, "rgb(0, 0, 0)") < 2) == (scheme == "dark")
    assert min(contrast(card, ink) for ink in inks) >= 4.5
    page.find("#filter").send_keys(names[-1])
    assert page.texts(NAMES) == names[-1:]


def test_the_table_shows_backups_limits_and_queues(page, own, echo, proxy):
    a = own(Busy("a", max_requests=1))
    lb = proxy(a, echo("spare").entry | {"backup": True})
    begin(lb, 1)
    a.wait_for(1)
    lb.admin.patch("", {"queue": {"timeout": "5m"}})
    enqueue(lb, 2)
    show(page, lb)
    page.wait_for("#upstreams .address", "at most 1 request")
    page.wait_for("#upstreams .detail", "1 queued")
    page.wait_for("#upstreams .detail", "backup")
