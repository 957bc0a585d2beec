/* ringlb never sets a locale, so strptime() reads English. */
#include "admin/acme/times.h"

#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "lb/base/clock.h"

#define DIGITS "0123456789"

int64_t time_now_ms(void)
{
    return (int64_t)clock_ms(CLOCK_REALTIME);
}

const char *time_format(int64_t ms, char out[TIME_TEXT_MAX])
{
    time_t seconds = (time_t)(ms / 1000);
    struct tm parts;

    if (!gmtime_r(&seconds, &parts) || !strftime(out, TIME_TEXT_MAX, "%FT%TZ", &parts))
        out[0] = '\0';
    return out;
}

int64_t time_read_rfc3339(const char *text)
{
    struct tm parts = {0}, offset = {0};
    const char *rest = text ? strptime(text, "%Y-%m-%d", &parts) : NULL;
    int64_t ms = 0, sign = 0;

    rest = rest && (*rest == 'T' || *rest == 't') ? strptime(rest + 1, "%H:%M:%S", &parts) : NULL;
    if (!rest)
        return 0;
    if (*rest == '.')
        for (int64_t unit = 100; *++rest >= '0' && *rest <= '9'; unit /= 10)
            ms += unit * (*rest - '0');
    if (*rest == '+' || *rest == '-') {
        sign = *rest == '+' ? 1 : -1;
        rest = strptime(rest + 1, "%H:%M", &offset);
    } else {
        rest = *rest == 'Z' || *rest == 'z' ? rest + 1 : NULL;
    }
    ms += (timegm(&parts) - sign * (offset.tm_hour * 3600 + offset.tm_min * 60)) * 1000;
    return rest && !*rest && ms > 0 ? ms : 0;
}

int64_t time_read_retry_after(const char *text, int64_t now_ms)
{
    static const char *const date_forms[] = {/* RFC 9110, 5.6.7 */
                                             "%a, %d %b %Y %T GMT", "%A, %d-%b-%y %T GMT",
                                             "%a %b %d %T %Y"};

    if (*text && !text[strspn(text, DIGITS)]) {
        long long seconds = strtoll(text, NULL, 10);

        return seconds < RETRY_AFTER_MAX_MS / 1000 ? seconds * 1000 : RETRY_AFTER_MAX_MS;
    }
    for (size_t i = 0; i < sizeof(date_forms) / sizeof(*date_forms); i++) {
        struct tm parts = {0};
        const char *rest = strptime(text, date_forms[i], &parts);

        if (rest && !*rest) {
            int64_t ms = (int64_t)timegm(&parts) * 1000 - now_ms;

            return ms < 0 ? 0 : ms < RETRY_AFTER_MAX_MS ? ms : RETRY_AFTER_MAX_MS;
        }
    }
    return -1;
}
