"""A scale-up from a and b to c, and then a drain of a: for sessions, and for caches."""

import contextlib

from users import SessionLost

CROWD = 12  # who arrive at each step


class HitsLost(AssertionError):
    """A request missed the cache, although the change need not have moved it."""


def homes(users):
    return {user.home for user in users}


def all_return(users):
    for user in users:
        user.come_back()


def keeps_sessions(site, arrive, expiring=()):
    """`arrive()` gives a new User. Raises SessionLost if anybody is logged out.

    Where ringlb cannot see users leave, a drain ends when the pool's `expiring` times run out.
    Those are shortened for the last step, to stand for the minutes that would pass.
    """
    early = [arrive() for _ in range(CROWD)]
    all_return(early)

    site.scale_up()
    all_return(early)
    later = [arrive() for _ in range(CROWD)]
    all_return(early + later)

    site.ctl("drain", "a")
    last = [arrive() for _ in range(CROWD)]
    everyone = early + later + last
    all_return(everyone)
    assert [homes(early), homes(later), homes(last)] == [{"a", "b"}, {"a", "b", "c"}, {"b", "c"}]
    site.assert_sound()

    leaving = [user for user in everyone if user.home == "a"]
    staying = [user for user in everyone if user.home != "a"]
    site.wait_for("a", "sessions", sum(user.ids for user in leaving))
    for user in leaving:
        user.leave()
    site.wait_for("a", "active", 0)
    all_return(staying)
    for field in expiring:
        site.ctl("set", f"{field}=1s")
    site.finish_drain("a")
    if "remember" not in expiring:  # or those who paused for that second are rightly forgotten
        all_return(staying)


def loses_sessions(site, arrive):
    """The same story must notice a wrong config."""
    try:
        keeps_sessions(site, arrive)
    except SessionLost:
        return True
    return False


def is_mended_by_advice(site, arrive, code):
    """A crowd meets a wrong config. The fix that ringlb then suggests must keep the next one."""
    for _ in range(5 * CROWD):
        with contextlib.suppress(SessionLost):
            arrive().come_back()
    site.follow_advice(code)
    users = [arrive() for _ in range(CROWD)]
    site.ctl("drain", "a")
    all_return(users)
    return {"a", "b"} <= homes(users) and site.advice() == {}


def keeps_hits(site, fetch, count):
    """`fetch(n)` gives the server of the nth item, and whether it had that in its cache.

    Raises HitsLost unless a change costs only the items that the server in question gains or loses.
    """
    def fetch_all(may_miss):
        servers, hits = zip(*map(fetch, range(count)))
        missed = [n for n in range(count) if not hits[n] and not may_miss(n, servers[n])]
        if missed:
            raise HitsLost(f"{len(missed)} of {count} needless misses")
        return servers, sum(hits) / count

    _, rate = fetch_all(lambda n, server: True)
    assert rate == 0
    first, _ = fetch_all(lambda n, server: False)
    assert 0.4 < first.count("a") / count < 0.6

    site.scale_up()
    grown, rate = fetch_all(lambda n, server: server == "c")
    assert 0.58 < rate < 0.75  # c takes a third
    fetch_all(lambda n, server: False)

    site.ctl("drain", "a")
    drained, _ = fetch_all(lambda n, server: grown[n] == "a")
    assert set(drained) == {"b", "c"}
    site.assert_sound()
    site.finish_drain("a")
    assert fetch_all(lambda n, server: False) == (drained, 1)
