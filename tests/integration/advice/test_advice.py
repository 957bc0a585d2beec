"""Each mistake gets its advice, the fix in that advice clears it, and a sound set-up gets none."""

import itertools
import json
import re
import secrets
import shlex
import shutil

from harness import answer, config_of, request, run_ringlb, wait_until
from harness.certificates import tls_listener
from harness.cookie_jar import Visitor
from harness.operations import editing

SECRET = "s3cret"  # every value begins with it


def secret():
    return SECRET + secrets.token_hex(12)


def setting(name, attributes="; Path=/; HttpOnly"):
    """An application that gives each new client a cookie of that name."""
    def handler(asked):
        is_new = f"{name}=" not in (asked["Cookie"] or "")
        return answer("200 OK", {"Set-Cookie": f"{name}={secret()}{attributes}"} if is_new else {})

    return handler


def mcp_server(asked):
    return answer("200 OK", {"Mcp-Session-Id": asked["Mcp-Session-Id"] or secret()})


def browse(lb, users=12, **options):
    for _ in range(users):
        visitor = Visitor(lb)
        for _ in range(3):
            assert visitor.get(**options).status == 200


def send(lb, requests):
    """Each is a target and headers."""
    with lb.connect() as client:
        for target, headers in requests:
            assert client.ask(request("GET", target, headers)).status == 200


def advice_of(lb):
    """Samples are taken before an answer leaves, so this knows of every request so far."""
    listed = lb.admin.get("/v1/advice")["advice"]
    assert SECRET not in json.dumps(listed) + lb.log
    return {one["code"]: one for one in listed}


def ctl(lb, *arguments):
    return run_ringlb("ctl", "--admin", lb.admin.address, *arguments)


def apply_fix(lb, advice):
    (command,) = re.findall(r"`ringlb ctl ([^`]*)`", advice["fix"])
    result = ctl(lb, *shlex.split(command))
    assert result.returncode == 0, result.stderr


def assert_fix_clears(lb, code, traffic):
    """Gives the advice, which must be the only one."""
    traffic()
    advice = advice_of(lb)
    assert list(advice) == [code]
    apply_fix(lb, advice[code])
    assert advice_of(lb) == {}
    traffic()
    assert advice_of(lb) == {}
    return advice[code]


def test_a_wrong_cookie_name_is_corrected(proxy, echo):
    express = setting("connect.sid")
    lb = proxy(echo("a", express), echo("b", express), key=["cookie:sid"])
    assert ctl(lb, "doctor").stdout.startswith("No advice") and ctl(lb, "doctor").returncode == 0
    browse(lb)
    lb.wait_for_log("warning: advice key_never_present, pool default: .*connect.sid.* Fix: ")
    browse(lb)
    advice = advice_of(lb)
    assert set(advice) == {"key_never_present", "session_cookie_not_pinned"}
    assert "cookie:sid" in advice["key_never_present"]["message"]

    shown, as_json = ctl(lb, "doctor"), ctl(lb, "doctor", "--json", "--pool", "default")
    assert shown.returncode == as_json.returncode == 7
    assert "`ringlb ctl --pool default set key=cookie:connect.sid`" in shown.stdout
    assert json.loads(as_json.stdout) == {"advice": list(advice.values())}
    lb.admin.put("/v1/pools/other", {"upstreams": ["127.0.0.1:9"]})
    assert ctl(lb, "doctor", "--pool", "other").returncode == 0
    assert ctl(lb, "doctor", "--pool", "none").returncode == 5

    apply_fix(lb, advice["key_never_present"])
    browse(lb)
    assert advice_of(lb) == {}
    lb.stop()
    assert lb.log.count("advice key_never_present") == 1


def test_the_default_key_before_php_is_advised_against_unless_that_is_ignored(proxy, echo):
    php = setting("PHPSESSID", "; path=/")
    lb = proxy(echo("a", php), echo("b", php), ignore_advice="session_cookie_not_pinned")
    browse(lb)
    assert advice_of(lb) == {}
    lb.admin.patch("", {"ignore_advice": []})
    advice = assert_fix_clears(lb, "session_cookie_not_pinned", lambda: browse(lb))
    assert advice["pool"] == "default" and "PHPSESSID" in advice["message"]


def test_a_name_from_an_upstream_is_cut_and_made_harmless(proxy, echo):
    odd = setting("sess<b>`$(x)'\xe9" + "n" * 500)
    lb = proxy(echo("a", odd), echo("b", odd), key=["cookie:sid"])
    send(lb, [("/", {})] * 30)
    advice = advice_of(lb)["key_never_present"]
    assert re.search(r"cookies: sess\?b\?{4}x\?{3,4}n{1,40}\?\.$", advice["message"])
    apply_fix(lb, advice)
    assert "ringlb=" in str(lb.get().all("Set-Cookie")) and advice_of(lb) == {}


def test_ids_in_a_header_need_remembering(proxy, echo):
    lb = proxy(echo("a", mcp_server), echo("b", mcp_server))

    def converse():
        for _ in range(8):
            session = {"mcp-session-id": lb.get("/mcp")["Mcp-Session-Id"]}
            send(lb, [("/mcp", session)] * 2)

    advice = assert_fix_clears(lb, "session_header_not_remembered", converse)
    assert "header:Mcp-Session-Id" in advice["fix"]


def test_a_proxy_in_front_needs_trusting(proxy, echo):
    lb = proxy(echo("a"), echo("b"))
    for header in "X-Forwarded-For", "CF-Connecting-IP":
        traffic = [("/", {header: f"203.0.113.{number}"}) for number in range(30)]
        send(lb, traffic)
        (advice,) = advice_of(lb).values()
        assert advice["code"] == "clients_share_address" and "203.0" not in json.dumps(advice)
        with editing(lb) as config:
            config |= json.loads("{%s}" % re.search("`(.*?)`", advice["fix"])[1])
        lb.admin.post("/v1/reload")
        send(lb, traffic)
        assert advice_of(lb) == {}


def test_many_browsers_from_one_private_address(proxy, echo):
    lb = proxy(echo("a"), echo("b"))
    assert_fix_clears(lb, "clients_share_address", lambda: send(
        lb, [("/", {"User-Agent": f"Mozilla/5.0 Firefox/{number}"}) for number in range(30)]))


def test_pins_that_browsers_cannot_send_back(proxy, echo):
    lb = proxy(echo("a"), echo("b"), key=[])
    for cookie, word in ({"secure": True}, "Secure"), ({"domain": "other.test"}, "Domain"), \
            ({"path": "/app"}, "Path"):
        lb.admin.patch("", {"affinity_cookie": cookie})
        assert word in assert_fix_clears(lb, "pins_never_return", lambda: browse(lb, 8))["message"]


def test_clients_that_keep_no_cookies_need_a_key(proxy, echo):
    lb = proxy(echo("a"), echo("b"), key=[], affinity_cookie=True)
    advice = assert_fix_clears(lb, "pins_never_return", lambda: send(lb, [("/", {})] * 110))
    assert "keep no cookies" in advice["message"]


def test_bursts_in_other_pools_do_not_hide_a_mistake(ringlb, echo):
    pool = {"upstreams": [echo("a").entry], "key": "header:X-Key"}
    lb = ringlb({"workers": 1, "pools": dict.fromkeys("abc", pool),
                 "routes": [{"path": f"/{name}", "pool": name} for name in "abc"]})
    send(lb, [(f"/{name}", {"X-Key": name}) for name in "ab"] * 140 + [("/c", {})] * 45)
    assert advice_of(lb)["key_never_present"]["pool"] == "c"


def test_companions_that_a_proxy_removes(proxy, echo):
    application = setting("sid")
    lb = proxy(echo("a", application), echo("b", application), key=["cookie:sid"])

    def visit():
        for _ in range(8):
            send(lb, [("/", {"Cookie": lb.get().all("Set-Cookie")[0].split(";")[0]})] * 3)

    assert_fix_clears(lb, "pins_never_return", visit)


def test_via_switches_off_the_compression_of_nginx(proxy, nginx, tmp_path):
    (tmp_path / "page.html").write_text("<p>Some text.</p>\n" * 1000)
    upstream = nginx(http=f"gzip on; root {tmp_path};", server="""
        location /plain/ { rewrite ^ /page.html break; }
        location /vary/ { gzip_vary on; rewrite ^ /page.html break; }
        location /any/ { gzip_proxied any; rewrite ^ /page.html break; }""")
    lb = proxy(upstream, response_headers={"Server": None})

    def encodings(path):
        return {lb.get(path, {"Accept-Encoding": "gzip, br"})["Content-Encoding"] for _ in range(6)}

    assert encodings("/plain/") == {None}
    assert "If it has gzip on" in advice_of(lb)["via_disables_compression"]["message"]
    advice = assert_fix_clears(lb, "via_disables_compression", lambda: encodings("/vary/"))
    assert "Since it has gzip on" in advice["message"] and encodings("/plain/") == {"gzip"}

    lb.admin.patch("", {"via": True})
    assert encodings("/plain/") == {None} and advice_of(lb)
    assert encodings("/any/") == {"gzip"} and advice_of(lb) == {}


def test_a_hot_key(proxy, echo):
    lb = proxy(echo("a"), echo("b"), echo("c"), key=["query:k"])
    numbers = itertools.count()

    # Counts halve every minute, which a slow machine may reach.
    def is_hot():
        send(lb, [(f"/?k={SECRET}{n if n % 4 == 0 else ''}", {})
                  for n in itertools.islice(numbers, 160)])
        return advice_of(lb).get("hot_key")

    apply_fix(lb, is_hot() or is_hot() or is_hot())
    assert advice_of(lb) == {}


def test_sound_pools_get_no_advice(ringlb, echo):
    def shop(asked):
        cookies = [("Set-Cookie", f"{name}={secret()}; HttpOnly")
                   for name in ("csrftoken", "_hjSession_1")]
        return answer("200 OK", cookies + [("X-Request-Id", secret())])

    tomcat = setting("JSESSIONID")
    sessions, stateless = [[echo(name, handler).entry for name in "ab"]
                           for handler in (tomcat, shop)]
    pools = {"cookie": {"key": "cookie:JSESSIONID"}, "affinity": {"affinity_cookie": True},
             "remember": {"remember": "30m"}, "cache": {"key": "path"},
             "alone": {"upstreams": sessions[:1]}, "stateless": {"upstreams": stateless}}
    lb = ringlb({"pools": {name: {"upstreams": sessions} | pool for name, pool in pools.items()},
                 "routes": [{"host": f"{name}.test", "pool": name} for name in pools]})
    for name in pools:
        host = {"Host": f"{name}.test"}
        for traffic in ([("/healthz", host)] * 20,
                        [("/", host | {"User-Agent": "curl/8"})] * 30,
                        [(f"/{n}", host | {"Accept": "text/html"}) for n in range(30)]):
            send(lb, traffic)
            assert advice_of(lb) == {}
        browse(lb, 6, host=host["Host"])
        assert advice_of(lb) == {}


def test_a_certificate_near_its_end(ringlb, authority):
    old, sound = authority.issue("old.test", days=3), authority.issue("sound.test", days=60)
    lb = ringlb(config_of("127.0.0.1:9", top={"listeners": [tls_listener(old, sound)] * 2}))
    (advice,) = lb.admin.get("/v1/advice")["advice"]
    assert advice["code"] == "certificate_expiring" and advice["pool"] is None
    assert f"{old.path} expires on 20" in advice["message"]

    renewed = authority.issue("old.test", days=6)  # short-lived, and now known to be looked after
    shutil.copy(renewed.path, old.path)
    shutil.copy(renewed.key, old.key)
    wait_until(lambda: advice_of(lb) == {}, "the advice to go")
