/* The table of a pool's fields. */
#include "admin/config/advice_codes.h"
#include "admin/config/route_rules.h"
#include "admin/config/rules.h"
#include "admin/config/syntax.h"
#include "admin/config/tls_fields.h"
#include "lb/sticky/choose.h"

/* Laid out by hand, so that each row reads: what it is, its range and default, what it means. */
/* clang-format off */

static const char *const algorithms[] = {
    [ALGORITHM_RING] = "ring", [ALGORITHM_MAGLEV] = "maglev", [ALGORITHM_RENDEZVOUS] = "rendezvous",
    [ALGORITHM_JUMP] = "jump", [ALGORITHM_KETAMA] = "ketama", [ALGORITHM_MODULO] = "modulo", NULL};
static const char *const states[] = {
    [UPSTREAM_ACTIVE] = "active", [UPSTREAM_DRAINING] = "draining",
    [UPSTREAM_DISABLED] = "disabled", NULL};
static const char *const protocols[] = {
    [PROTOCOL_HTTP1] = "http1", [PROTOCOL_HTTP2] = "http2", NULL};
static const char *const record_types[] = {"a", "srv", NULL};
static const char *const same_site_modes[] = {"Strict", "Lax", "None", NULL};
static const char *const stream_policies[] = {"keep", "close", NULL};
static const char *const no_key_policies[] = {
    [NO_KEY_ROUND_ROBIN] = "round_robin", [NO_KEY_LEAST_BUSY] = "least_busy", NULL};
static const char *const half_close_policies[] = {"forward", "wait", NULL};

#define STATUS_LIST .min = STATUS_SET_MIN, .max = STATUS_SET_MAX, .max_items = 200, .fallback = "[]"

static const struct config_field upstream_fields[] = {
    {"name", CONFIG_TEXT, .syntax = &syntax_name,
     .about = "Decides the upstream's place on the ring; by default its address."},
    {"address", CONFIG_TEXT, CONFIG_REQUIRED, .syntax = &syntax_upstream_address,
     .about = "host:port, [ipv6]:port, unix:PATH, or an http:// or https:// URL with no path."},
    {"weight", CONFIG_INTEGER, CONFIG_EXPLICIT, .max = MEMBER_WEIGHT_MAX, .fallback = "1",
     .about = "Its share of the keys, relative to the others."},
    {"state", CONFIG_CHOICE, CONFIG_EXPLICIT, .choices = states, .fallback = "\"active\"",
     .about = "A draining upstream keeps its sessions and takes no new ones. A disabled one gets "
              "nothing."},
    {"points", CONFIG_INTEGER, .max = POINTS_MAX,
     .about = "Its points on the ring, as a rebalance sets them; by default, or with 0, vnodes "
              "times weight."},
    {"backup", CONFIG_BOOLEAN, .fallback = "false",
     .about = "Take keys only while no other upstream is available."},
    {"max_requests", CONFIG_INTEGER, CONFIG_OPTIONAL, .min = 1, .max = 1000000,
     .about = "The most requests and streams that it has at a time. Others wait in the pool's "
              "queue."},
    {"dns", CONFIG_CHOICE, CONFIG_OPTIONAL, .choices = record_types, .fallback = "null",
     .about = "Look the address's name up, and make each A and AAAA record, or each SRV record, "
              "a member of the pool."},
};
const struct config_section config_upstream_section = {
    CONFIG_FIELDS(upstream_fields), .definition = "upstream",
    .expand = upstream_expand, .finish = upstream_finish};

static const struct config_field ejection_fields[] = {
    {"failures", CONFIG_INTEGER, .min = 1, .max = 1000000, .fallback = "3",
     .about = "After this many failed connects in a row, the upstream is taken out. After as "
              "many failed requests it is checked at once, and taken out if that fails too."},
    {"time", CONFIG_DURATION, .min = 1, .max = DAY_MS, .fallback = "\"2s\"",
     .about = "How long the first ejection lasts. Each further one in a row doubles it."},
    {"max_time", CONFIG_DURATION, .min = 1, .max = DAY_MS, .fallback = "\"30s\"",
     .about = "The longest ejection."},
    {"statuses", CONFIG_INTEGER, CONFIG_LIST, STATUS_LIST,
     .about = "Answers with these statuses count as failed requests."},
};
static const struct config_section ejection_section = {
    CONFIG_FIELDS(ejection_fields), .finish = ejection_finish, .derive = ejection_derive};

static const struct config_field queue_fields[] = {
    {"size", CONFIG_INTEGER, .max = 100000, .fallback = "1024",
     .about = "The most requests that wait. With 0, none does."},
    {"timeout", CONFIG_DURATION, .min = 1, .max = DAY_MS, .fallback = "\"10s\"",
     .about = "The longest that a request waits."},
};
static const struct config_section queue_section = {CONFIG_FIELDS(queue_fields)};

static const struct config_field affinity_cookie_fields[] = {
    {"name", CONFIG_TEXT, .syntax = &syntax_cookie_name, .fallback = "\"ringlb\"",
     .about = "The cookie's name."},
    {"path", CONFIG_TEXT, .syntax = &syntax_cookie_path, .fallback = "\"/\"",
     .about = "Its Path attribute."},
    {"domain", CONFIG_TEXT, CONFIG_OPTIONAL, .syntax = &syntax_host_name,
     .about = "Its Domain attribute."},
    {"max_age", CONFIG_DURATION, CONFIG_OPTIONAL, .min = SECOND_MS, .max = 3650 * DAY_MS,
     .about = "Its Max-Age attribute. Without one it lasts until the browser closes."},
    {"secure", CONFIG_BOOLEAN, .fallback = "false",
     .about = "Its Secure attribute."},
    {"http_only", CONFIG_BOOLEAN, .fallback = "true",
     .about = "Its HttpOnly attribute."},
    {"same_site", CONFIG_CHOICE, CONFIG_OPTIONAL, .choices = same_site_modes, .fallback = "\"Lax\"",
     .about = "Its SameSite attribute. None needs secure."},
    {"partitioned", CONFIG_BOOLEAN, .fallback = "false",
     .about = "Its Partitioned attribute, which needs secure."},
};
static const struct config_section affinity_cookie_section = {
    CONFIG_FIELDS(affinity_cookie_fields),
    .expand = affinity_cookie_expand, .finish = affinity_cookie_finish};

static const struct config_field pool_fields[] = {
    {"key", CONFIG_TEXT, CONFIG_LIST,
     .syntax = &syntax_key_source, .max_items = 32, .fallback = "[\"ip\"]",
     .about = "Where a request's key comes from: cookie:NAME, header:NAME, query:NAME, path, uri, "
              "host, ip, segment:N, segments:N, param:NAME, capture:NAME, json:POINTER, or a "
              "template such as {host}{uri}. The first with a value wins. With none, requests are "
              "spread by weight."},
    {"key_body_size", CONFIG_SIZE, .min = 1, .max = 4 << 20, .fallback = "262144",
     .about = "The largest request body in which a json: key is looked for."},
    {"no_key", CONFIG_CHOICE, .choices = no_key_policies, .fallback = "\"round_robin\"",
     .about = "Where a request with no key goes: to the next upstream in turn, or to the one with "
              "the fewest requests in flight for its weight."},
    {"ipv6_prefix", CONFIG_INTEGER, .min = 1, .max = 128, .fallback = "64",
     .about = "The bits of an IPv6 address that make the key ip."},
    {"algorithm", CONFIG_CHOICE, .choices = algorithms, .fallback = "\"ring\"",
     .about = "How keys are placed."},
    {"vnodes", CONFIG_INTEGER, .min = 1, .max = POINTS_MAX, .fallback = "4096",
     .about = "Points on the ring for each unit of weight. Only for the algorithm ring."},
    {"auto_rebalance", CONFIG_RATIO, CONFIG_OPTIONAL, .min = 1, .max = 100,
     .about = "Rebalance the ring whenever an upstream owns more than this many times its fair "
              "share of the keys, such as 1.02."},
    {"load_bound", CONFIG_RATIO, CONFIG_OPTIONAL, .min = 1, .max = 100,
     .about = "No upstream gets more than this many times its share of the requests in flight."},
    {"load_floor", CONFIG_INTEGER, .max = 1000000, .fallback = "8",
     .about = "load_bound does not apply to an upstream with fewer requests in flight than "
              "this."},
    {"spread", CONFIG_INTEGER, .min = 1, .max = ATTEMPTS_MAX, .fallback = "1",
     .about = "Share each key among this many upstreams, the least busy first."},
    {"slow_start", CONFIG_DURATION, CONFIG_OPTIONAL, .min = 1, .max = DAY_MS,
     .about = "How long a new or recovered upstream takes to reach its full share."},
    {"remember", CONFIG_DURATION, CONFIG_OPTIONAL, .min = 1, .max = 365 * DAY_MS,
     .about = "Keep each key on its upstream until it has been idle for this long."},
    {"remember_keys", CONFIG_INTEGER, .min = 1, .max = 100000000, .fallback = "1000000",
     .about = "The most keys to remember."},
    {"session_idle", CONFIG_DURATION, .min = SECOND_MS, .max = 365 * DAY_MS, .fallback = "\"30m\"",
     .about = "How long after its last request a session with a cookie pin still counts as "
              "live, as when draining. Set it to the application's session timeout."},
    {"companion_cookie", CONFIG_BOOLEAN, CONFIG_OPTIONAL, .fallback = "true",
     .about = "When an answer sets a cookie that is named in key, add a second cookie that ties "
              "the session to the upstream that answered."},
    {"affinity_cookie", CONFIG_SECTION, CONFIG_OPTIONAL,
     .section = &affinity_cookie_section, .when_true = "{}",
     .about = "Give each client a cookie that ties it to its upstream."},
    {"streams_on_move", CONFIG_CHOICE, .choices = stream_policies, .fallback = "\"keep\"",
     .about = "What becomes of WebSockets and streams whose key now belongs elsewhere."},
    {"streams_grace", CONFIG_DURATION, .max = TIMEOUT_MAX_MS, .fallback = "\"5s\"",
     .about = "How long they stay open before close takes effect."},
    {"half_close", CONFIG_CHOICE, .choices = half_close_policies, .fallback = "\"forward\"",
     .about = "What to do when a client closes its sending side before it has its answer: "
              "forward tells the upstream, and wait keeps that from it."},
    {"upstream_header", CONFIG_TEXT, CONFIG_OPTIONAL,
     .syntax = &syntax_added_header, .when_true = "\"X-Ringlb-Upstream\"",
     .about = "A response header that names the upstream, for debugging."},
    {"via", CONFIG_BOOLEAN, CONFIG_OPTIONAL, .fallback = "true",
     .about = "Add a Via header to requests. An nginx upstream then compresses its answers only "
              "if gzip_proxied is set."},
    {"ignore_advice", CONFIG_CHOICE, CONFIG_LIST, .choices = advice_codes, .max_items = 32,
     .fallback = "[]", .about = "Codes of advice that is not to be given for this pool."},
    {"attempts", CONFIG_INTEGER, .min = 1, .max = ATTEMPTS_MAX, .fallback = "3",
     .about = "Times that one request may be sent. Failed connects do not count."},
    {"retry_on", CONFIG_INTEGER, CONFIG_LIST, STATUS_LIST,
     .about = "Statuses after which a repeatable request goes to the next upstream."},
    {"queue", CONFIG_SECTION, CONFIG_OPTIONAL,
     .section = &queue_section, .fallback = "{}", .when_true = "{}",
     .about = "Where requests wait for an upstream that is at its max_requests."},
    {"health", CONFIG_SECTION, CONFIG_OPTIONAL, .section = &config_health_section, .when_true = "{}",
     .about = "Active health checks."},
    {"ejection", CONFIG_SECTION, CONFIG_OPTIONAL,
     .section = &ejection_section, .fallback = "{}", .when_true = "{}",
     .about = "Take an upstream out for a while when requests to it fail."},
    {"protocol", CONFIG_CHOICE, .choices = protocols, .fallback = "\"http1\"",
     .about = "What ringlb speaks to the upstreams. gRPC needs http2."},
    {"tls", CONFIG_SECTION, .section = &config_pool_tls_section, .fallback = "{}",
     .about = "How to reach https:// upstreams."},
    {"timeouts", CONFIG_SECTION, .section = &config_pool_timeouts_section, .fallback = "{}",
     .about = "This pool's own connect, response, body and tunnel timeouts."},
    CONFIG_HEADER_EDIT_FIELDS,
    {"upstreams", CONFIG_SECTION, CONFIG_LIST | CONFIG_EXPLICIT,
     .section = &config_upstream_section, .max_items = MEMBERS_MAX, .fallback = "[]",
     .about = "The servers. With none, requests get 503."},
};
const struct config_section config_pool_section = {
    CONFIG_FIELDS(pool_fields), .definition = "pool", .finish = pool_finish, .derive = pool_derive};

/* clang-format on */

const char *config_state_name(enum upstream_state state)
{
    return states[state];
}
