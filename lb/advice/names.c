/* Each list errs towards silence: a name that is missed costs one piece of advice, and one that is
 * mistaken gives a false alarm. Patterns are in lower case, with * at either end. */
#include "lb/advice/names.h"

#include <sys/param.h>

#include "lb/http/target.h"
#include "lb/placement/placement.h"
#include "lb/template/source.h"

#define MATCHED_MAX 256 /* bytes of a text that are looked at */
#define OPAQUE_ID_MIN 16
#define HEADER_ID_MIN 8
#define ID_MAX 160 /* a longer value holds the session itself */

static const char *const session_cookies[] = {"*sess*", "sid", "*.sid",   "*_sid",        "*-sid",
                                              "cfid",   "io",  "cakephp", "i_like_gitea", NULL};

/* Guards against forgery, analytics, and the cookies of CDNs and other balancers. */
static const char *const other_cookies[] = {
    "*csrf*",    "*xsrf*",     "*antiforgery*", "*verificationtoken*",
    "*nonce*",   "*consent*",  "*tracking*",    "*analytics*",
    "*visitor*", "*device*",   "*anon*",        "*assess*",
    "_ga*",      "_gid",       "_fb*",          "_hj*",
    "_pk_*",     "_uet*",      "ai_*",          "ajs_*",
    "sbjs_*",    "__stripe_*", "__cf*",         "_cf*",
    "cf_*",      "awsalb*",    "awselb*",       "arraffinity*",
    "bigip*",    "incap_*",    "*ringlb*",      "*.sig",
    NULL};

static const char *const session_fields[] = {"*session",     "*session-id",      "*sessionid",
                                             "*session_id",  "*session-token",   "*session-key",
                                             "x-auth-token", "*conversation-id", NULL};

static const char *const robots[] = {
    "*bot/*",  "*bot;*",    "*bot)*",    "*bot",        "*bot-*",    "*spider*",
    "*crawl*", "*probe*",   "*health*",  "*monitor*",   "*uptime*",  "*pingdom*",
    "*+http*", "*scanner*", "googlehc*", "prometheus*", "blackbox*", "check_http*",
    "zabbix*", "datadog*",  "*zgrab*",   NULL};

static const char *const probed_paths[] = {
    "*/health",  "*/health/*", "*/healthz", "*/healthcheck", "*/health-check", "*/health_check",
    "*/_health", "*/ready",    "*/readyz",  "*/readiness",   "*/livez",        "*/liveness",
    "/live",     "/up",        "/ping",     "/status",       "/metrics",       "/.well-known/*",
    NULL};

static const char *const static_files[] = {
    "*.css", "*.js",   "*.mjs",  "*.map",  "*.png", "*.jpg",         "*.jpeg",
    "*.gif", "*.svg",  "*.webp", "*.avif", "*.ico", "*.woff",        "*.woff2",
    "*.ttf", "*.wasm", "*.mp4",  "*.webm", "*.txt", "*.webmanifest", NULL};

static const char *const nginxes[] = {"nginx*", "openresty*", "tengine*", "angie*", NULL};

static bool fits(struct span text, struct span pattern)
{
    bool is_open_before = pattern.ptr[0] == '*',
         is_open_after = pattern.ptr[pattern.len - 1] == '*';

    pattern = span_after(pattern, is_open_before);
    pattern.len -= is_open_after;
    if (text.len < pattern.len)
        return false;
    if (is_open_before && is_open_after)
        return memmem(text.ptr, text.len, pattern.ptr, pattern.len) != NULL;
    if (is_open_before)
        text = span_after(text, text.len - pattern.len);
    return is_open_after ? span_starts_with(text, pattern) : span_equal(text, pattern);
}

static bool is_among(struct span text, const char *const *patterns)
{
    char bytes[MATCHED_MAX];
    struct span lower = {bytes, MIN(text.len, sizeof(bytes))};

    for (size_t i = 0; i < lower.len; i++)
        bytes[i] = ascii_lower(text.ptr[i]);
    for (; lower.len && *patterns; patterns++)
        if (fits(lower, span_of(*patterns)))
            return true;
    return false;
}

uint32_t name_hash(struct span name)
{
    return (uint32_t)position_of(name) | 1;
}

static bool is_plain(char c)
{
    return (ascii_lower(c) >= 'a' && ascii_lower(c) <= 'z') || (c >= '0' && c <= '9') || c == '.' ||
           c == '_' || c == '-';
}

void shown_name_init(struct shown_name *out, struct span name)
{
    *out = (struct shown_name){.hash = name_hash(name), .is_exact = name.len <= SHOWN_NAME_MAX};
    for (size_t i = 0; i < MIN(name.len, SHOWN_NAME_MAX); i++) {
        out->text[i] = (char)(is_plain(name.ptr[i]) ? name.ptr[i] : '?');
        out->is_exact &= is_plain(name.ptr[i]);
    }
    if (name.len > SHOWN_NAME_MAX)
        out->text[SHOWN_NAME_MAX - 1] = '?';
}

/* Any upstream can read such a value. "eyJ" is JSON in base64, as in a JWT or Flask's cookie, which
 * begins with a dot once it is compressed. */
static bool is_self_contained(struct span value)
{
    return value.len > ID_MAX || span_starts_with(value, SPAN("eyJ")) ||
           span_starts_with(value, SPAN(".eJ"));
}

static struct span without_prefix(struct span name)
{
    if (span_starts_with(name, SPAN("__Host-")) || span_starts_with(name, SPAN("__Secure-")))
        span_cut(&name, '-');
    return name;
}

enum cookie_rank cookie_rank_of(const struct set_cookie *cookie)
{
    struct span name = without_prefix(cookie->name);

    /* Laravel encrypts the id, so that it looks like a whole session. */
    if (span_equal(name, SPAN("laravel_session")) || span_equal(name, SPAN("laravel-session")))
        return COOKIE_SESSION;
    if (is_self_contained(cookie->value) || is_among(name, other_cookies))
        return COOKIE_OTHER;
    if (is_among(name, session_cookies))
        return COOKIE_SESSION;
    return cookie->value.len >= OPAQUE_ID_MIN &&
                   set_cookie_attribute(cookie, SPAN("HttpOnly"), NULL) &&
                   !set_cookie_attribute(cookie, SPAN("Max-Age"), NULL) &&
                   !set_cookie_attribute(cookie, SPAN("Expires"), NULL)
               ? COOKIE_OPAQUE
               : COOKIE_OTHER;
}

bool field_holds_session_id(const struct field *field)
{
    if (field->id != FIELD_OTHER || field->value.len == 0)
        return false;
    return span_equal_nocase(field->name, SPAN("Mcp-Session-Id")) ||
           (field->value.len >= HEADER_ID_MIN && !is_self_contained(field->value) &&
            is_among(field->name, session_fields));
}

bool request_is_robots(const struct head *request)
{
    return span_equal(request->method, SPAN("HEAD")) ||
           span_equal(request->method, SPAN("OPTIONS")) ||
           is_among(request_path(request), probed_paths) ||
           is_among(header_value(request, SPAN("User-Agent")), robots);
}

bool path_names_static_file(struct span path)
{
    return is_among(span_after(path, path.len - MIN(path.len, MATCHED_MAX)), static_files);
}

bool server_is_nginx(struct span server)
{
    return is_among(server, nginxes);
}
