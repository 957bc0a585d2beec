/* The kinds of advice, which a pool's `ignore_advice` names. */
#pragma once

enum advice_code {
    ADVICE_KEY_NEVER_PRESENT,
    ADVICE_SESSION_COOKIE_NOT_PINNED,
    ADVICE_SESSION_HEADER_NOT_REMEMBERED,
    ADVICE_CLIENTS_SHARE_ADDRESS,
    ADVICE_PINS_NEVER_RETURN,
    ADVICE_VIA_DISABLES_COMPRESSION,
    ADVICE_HOT_KEY,
    ADVICE_CERTIFICATE_EXPIRING,
    ADVICE_INSTANCES_DISAGREE,
};

extern const char *const advice_codes[]; /* their names, ended by NULL */
