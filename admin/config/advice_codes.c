/* Scripts and configs depend on these names. */
#include "admin/config/advice_codes.h"

#include <stddef.h>

const char *const advice_codes[] = {
    [ADVICE_KEY_NEVER_PRESENT] = "key_never_present",
    [ADVICE_SESSION_COOKIE_NOT_PINNED] = "session_cookie_not_pinned",
    [ADVICE_SESSION_HEADER_NOT_REMEMBERED] = "session_header_not_remembered",
    [ADVICE_CLIENTS_SHARE_ADDRESS] = "clients_share_address",
    [ADVICE_PINS_NEVER_RETURN] = "pins_never_return",
    [ADVICE_VIA_DISABLES_COMPRESSION] = "via_disables_compression",
    [ADVICE_HOT_KEY] = "hot_key",
    [ADVICE_CERTIFICATE_EXPIRING] = "certificate_expiring",
    [ADVICE_INSTANCES_DISAGREE] = "instances_disagree",
    NULL,
};
