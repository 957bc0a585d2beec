"""For tests that race one of ringlb's fixed limits, which no config can make longer."""

import time

TRIES = 5


def unless_paused(attempt, seconds):
    """Calls `attempt` again if it fails having taken `seconds`, as a pause may then be to blame.

    A quicker failure stands, and so does the last: a real fault fails every time.
    """
    for _ in range(TRIES - 1):
        began = time.monotonic()
        try:
            return attempt()
        except AssertionError:
            if time.monotonic() - began < seconds:
                raise
    return attempt()
