/* The table of a route's fields. */
#include "admin/config/route_rules.h"
#include "admin/config/syntax.h"

#define LIST_MAX 1024
#define NETWORKS_MAX 16384
#define VALUES_MAX 16
#define REQUESTS_MAX 1000000000

/* Laid out by hand, so that each row reads: what it is, its range and default, what it means. */
/* clang-format off */

static const struct config_field wanted_value_field = {
    NULL, CONFIG_TEXT, CONFIG_OPTIONAL | CONFIG_LITERAL | CONFIG_LIST | CONFIG_BARE,
    .syntax = &syntax_value, .min_items = 1, .max_items = LIST_MAX, .when_true = "true",
    .about = "A value, a list of values, true for any value, or false for none."};

const struct config_field config_header_edit_field = {
    NULL, CONFIG_TEXT, CONFIG_OPTIONAL | CONFIG_LITERAL | CONFIG_LIST | CONFIG_BARE,
    .syntax = &syntax_value, .min_items = 1, .max_items = VALUES_MAX,
    .about = "A template, a list of them for several lines, or null to remove the header."};

static const struct config_field redirect_fields[] = {
    {"to", CONFIG_TEXT, CONFIG_REQUIRED, .syntax = &syntax_template,
     .about = "A template for the URL or path to go to."},
    {"status", CONFIG_INTEGER, .min = 301, .max = 308, .fallback = "308",
     .about = "301, 302, 303, 307 or 308."},
};
static const struct config_section redirect_section = {
    CONFIG_FIELDS(redirect_fields), .expand = redirect_expand, .finish = redirect_finish};

static const struct config_field respond_fields[] = {
    {"status", CONFIG_INTEGER, .min = 200, .max = 599, .fallback = "200",
     .about = "With 400 or above, other spellings of the path, such as //admin for /admin, are "
              "refused too."},
    {"body", CONFIG_TEXT, .syntax = &syntax_document, .max = PAGE_BYTES_MAX,
     .about = "The text to send, as it stands."},
    {"file", CONFIG_TEXT, .syntax = &syntax_file,
     .about = "A file to send, which is read with the config."},
    {"content_type", CONFIG_TEXT, .syntax = &syntax_media_type,
     .about = "By default that of the file's extension, or plain text."},
};
static const struct config_section respond_section = {
    CONFIG_FIELDS(respond_fields), .finish = respond_finish};

static const struct config_field rate_limit_fields[] = {
    {"requests", CONFIG_INTEGER, CONFIG_REQUIRED, .min = 1, .max = REQUESTS_MAX,
     .about = "How many requests each key may make in the time per."},
    {"per", CONFIG_DURATION, .min = 1, .max = TIMEOUT_MAX_MS, .fallback = "\"1s\"",
     .about = "The period that requests is counted over."},
    {"burst", CONFIG_INTEGER, .min = 1, .max = REQUESTS_MAX,
     .about = "How many it may save up and make at once; by default requests."},
    {"key", CONFIG_TEXT, CONFIG_LIST,
     .syntax = &syntax_key_source, .max_items = 32, .fallback = "[\"ip\"]",
     .about = "What to count requests by, written as in a pool's key. A request with none of "
              "these is counted by its address. With [], all requests share one limit."},
    {"ipv6_prefix", CONFIG_INTEGER, .min = 1, .max = 128, .fallback = "64",
     .about = "The bits of an IPv6 address that tell clients apart."},
};
static const struct config_section rate_limit_section = {
    CONFIG_FIELDS(rate_limit_fields), .finish = rate_limit_finish};

static const struct config_field route_fields[] = {
    {"name", CONFIG_TEXT, .syntax = &syntax_name,
     .about = "Its name in the access log and the metrics; by default its host and path."},
    {"host", CONFIG_TEXT, CONFIG_LIST | CONFIG_BARE,
     .syntax = &syntax_route_host, .min_items = 1, .max_items = LIST_MAX, .fallback = "\"*\"",
     .about = "The request's host, on any port. *.example.com matches its subdomains."},
    {"path", CONFIG_TEXT, CONFIG_LIST | CONFIG_BARE,
     .syntax = &syntax_path_prefix, .min_items = 1, .max_items = LIST_MAX,
     .about = "The request's whole path, without the query."},
    {"path_regex", CONFIG_TEXT, .syntax = &syntax_text,
     .about = "A PCRE2 expression that matches somewhere in the request's path."},
    {"path_prefix", CONFIG_TEXT, CONFIG_LIST | CONFIG_BARE,
     .syntax = &syntax_path_prefix, .min_items = 1, .max_items = LIST_MAX, .fallback = "\"/\"",
     .about = "Whole segments that the path begins with, with no wildcard: /api covers /api/v2, "
              "not /apiary."},
    {"listener", CONFIG_TEXT, CONFIG_LIST | CONFIG_BARE,
     .syntax = &syntax_name, .min_items = 1, .max_items = LIST_MAX,
     .about = "The name of the listener that the request came to."},
    {"method", CONFIG_TEXT, CONFIG_LIST | CONFIG_BARE,
     .syntax = &syntax_method, .min_items = 1, .max_items = 64,
     .about = "The request's method."},
    {"header", CONFIG_TEXT, CONFIG_MAP,
     .entry = &wanted_value_field, .check_name = header_condition_check,
     .max_items = VALUE_CONDITIONS_MAX,
     .about = "Headers that the request must have: for each name a value, a list of values, "
              "true for any, or false for none."},
    {"query", CONFIG_TEXT, CONFIG_MAP,
     .entry = &wanted_value_field, .max_items = VALUE_CONDITIONS_MAX,
     .about = "The same for query parameters."},
    {"client", CONFIG_TEXT, CONFIG_LIST,
     .syntax = &syntax_network, .min_items = 1, .max_items = NETWORKS_MAX,
     .about = "Networks, one of which the client must be in."},
    {"pool", CONFIG_TEXT, .syntax = &syntax_name,
     .about = "The pool that serves such requests."},
    {"redirect", CONFIG_SECTION, .section = &redirect_section,
     .about = "Answer them with a redirect."},
    {"respond", CONFIG_SECTION, .section = &respond_section,
     .about = "Give them a fixed answer."},
    {"strip_prefix", CONFIG_BOOLEAN, .fallback = "false",
     .about = "Take path_prefix off the path, and put it back into Location and cookie paths."},
    {"rewrite", CONFIG_TEXT, .syntax = &syntax_template,
     .about = "A template for the path to send. The query is kept unless it has one."},
    CONFIG_HEADER_EDIT_FIELDS,
    {"allow", CONFIG_TEXT, CONFIG_LIST, .syntax = &syntax_network, .max_items = NETWORKS_MAX,
     .about = "Clients outside these networks get 403."},
    {"deny", CONFIG_TEXT, CONFIG_LIST, .syntax = &syntax_network, .max_items = NETWORKS_MAX,
     .about = "Clients in these networks get 403, even if allow has them."},
    {"max_body", CONFIG_SIZE, CONFIG_OPTIONAL, .max = UINT64_C(1) << 40,
     .about = "A request with a larger body gets 413."},
    {"rate_limit", CONFIG_SECTION, CONFIG_OPTIONAL, .section = &rate_limit_section,
     .about = "Requests beyond this rate get 429."},
    {"timeouts", CONFIG_SECTION, .section = &config_pool_timeouts_section,
     .about = "This route's own connect, response, body and tunnel timeouts."},
};
const struct config_section config_route_section = {
    CONFIG_FIELDS(route_fields), .finish = route_finish, .derive = route_derive};

/* clang-format on */
