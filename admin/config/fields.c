/* The table of every field outside a pool. */
#include "admin/config/acme.h"
#include "admin/config/redis_fields.h"
#include "admin/config/route_rules.h"
#include "admin/config/rules.h"
#include "admin/config/syntax.h"
#include "admin/config/tls_fields.h"
#include "lb/proxy/balancer.h"

/* Laid out by hand, so that each row reads: what it is, its range and default, what it means. */
/* clang-format off */

static const struct config_field listener_fields[] = {
    {"name", CONFIG_TEXT, .syntax = &syntax_name,
     .about = "A name for a route's listener condition to refer to."},
    {"address", CONFIG_TEXT, CONFIG_REQUIRED, .syntax = &syntax_listen_address,
     .about = "Where to listen: ip:port, [ipv6]:port, :port or unix:PATH."},
    {"tls", CONFIG_SECTION, CONFIG_OPTIONAL | CONFIG_LIST,
     .section = &config_listener_certificate_section, .max_items = 4096,
     .about = "Certificates for HTTPS, chosen by SNI. The first is the default."},
    {"client_ca_file", CONFIG_TEXT, CONFIG_OPTIONAL, .syntax = &syntax_file,
     .about = "Ask clients for a certificate from one of the authorities in this PEM file."},
    {"client_certificate", CONFIG_CHOICE, .choices = config_client_certificate_choices,
     .fallback = "\"required\"",
     .about = "With client_ca_file, whether a client that shows no certificate is let in."},
    {"proxy_protocol", CONFIG_BOOLEAN, .fallback = "false",
     .about = "Every connection begins with a PROXY protocol header, version 1 or 2."},
    {"redirect_to_https", CONFIG_INTEGER, CONFIG_OPTIONAL,
     .min = 1, .max = UINT16_MAX, .when_true = "true",
     .about = "Redirect every request to HTTPS on this port. true stands for the first TLS "
              "listener's port, or else 443."},
};
static const struct config_section listener_section = {
    CONFIG_FIELDS(listener_fields), .expand = listener_expand, .finish = listener_finish};

static const struct config_field admin_fields[] = {
    {"address", CONFIG_TEXT,
     .syntax = &syntax_listen_address, .fallback = "\"" CONFIG_ADMIN_ADDRESS "\"",
     .about = "Where the admin API listens. Off loopback it needs a token."},
    {"token_file", CONFIG_TEXT, CONFIG_OPTIONAL, .syntax = &syntax_file,
     .about = "A file with the bearer token that the admin API asks for."},
    {"tls", CONFIG_SECTION, CONFIG_OPTIONAL | CONFIG_LIST,
     .section = &config_certificate_section, .max_items = 4096,
     .about = "Certificates, to serve the admin API over HTTPS."},
};
static const struct config_section admin_section = {
    CONFIG_FIELDS(admin_fields), .expand = listener_expand, .finish = admin_finish};

static const struct config_field etcd_fields[] = {
    {"endpoints", CONFIG_TEXT, CONFIG_REQUIRED | CONFIG_LIST,
     .syntax = &syntax_etcd_endpoint, .max_items = 64,
     .about = "The client URLs of the cluster's members. One is used at a time, and a failure "
              "moves on to the next."},
    {"prefix", CONFIG_TEXT, .syntax = &syntax_etcd_prefix, .fallback = "\"/ringlb/\"",
     .about = "What ringlb's keys begin with. Instances with one prefix form a fleet."},
    {"username", CONFIG_TEXT, CONFIG_OPTIONAL, .syntax = &syntax_text,
     .about = "The user to authenticate as."},
    {"password_file", CONFIG_TEXT, CONFIG_OPTIONAL, .syntax = &syntax_file,
     .about = "A file whose first line is that user's password."},
    {"tls", CONFIG_SECTION, .section = &config_client_tls_section, .fallback = "{}",
     .about = "How to reach https:// endpoints."},
    {"instance", CONFIG_TEXT, .syntax = &syntax_name,
     .about = "This instance's name in the fleet; by default its host name and admin port."},
    {"timeout", CONFIG_DURATION, .min = 1, .max = 10 * MINUTE_MS, .fallback = "\"3s\"",
     .about = "For one request to one endpoint."},
};
static const struct config_section etcd_section = {
    CONFIG_FIELDS(etcd_fields), .finish = etcd_finish};

static const struct config_field dns_fields[] = {
    {"resolvers", CONFIG_TEXT, CONFIG_LIST,
     .syntax = &syntax_resolver, .max_items = 64, .fallback = "[]",
     .about = "DNS servers, as ip or ip:port, to ask instead of the system's."},
    {"hold", CONFIG_DURATION, .max = DAY_MS, .fallback = "\"30s\"",
     .about = "How long an address that has left DNS stays in its pool after its last use. Also "
              "how long a name must have no records before its addresses are removed."},
    {"max_ttl", CONFIG_DURATION, .min = 1000, .max = HOUR_MS, .fallback = "\"1h\"",
     .about = "The longest that an answer is used before the name is looked up again."},
};
static const struct config_section dns_section = {CONFIG_FIELDS(dns_fields)};

static const struct config_field limit_fields[] = {
    {"head_size", CONFIG_SIZE, .min = 256, .max = 16 << 20, .fallback = "65536",
     .about = "Bytes in the head of a request or an answer. A larger request gets 431."},
    {"header_count", CONFIG_INTEGER, .min = 1, .max = 65536, .fallback = "256",
     .about = "Header fields in one head. A request with more gets 431."},
    {"connections", CONFIG_INTEGER, .min = 1, .max = 100000000, .fallback = "100000",
     .about = "Client connections at once, as far as the descriptor limit allows."},
    {"connections_per_client", CONFIG_INTEGER, CONFIG_OPTIONAL, .min = 1, .max = 100000000,
     .about = "Connections at once from one address or IPv6 /64, unless it is a trusted proxy."},
    {"rate_limit_keys", CONFIG_INTEGER, .min = 1, .max = 100000000, .fallback = "250000",
     .about = "Keys that all rate limits together keep track of, at 72 bytes each."},
    {"idle_upstream_connections", CONFIG_INTEGER, .max = 1000000, .fallback = "4096",
     .about = "Idle connections that each worker keeps to each upstream address."},
    {"retry_body_size", CONFIG_SIZE, .max = 64 << 20, .fallback = "65536",
     .about = "The largest request body that is kept so that it can be sent again."},
    {"key_body_memory", CONFIG_SIZE, .max = 2047 << 20, .fallback = "67108864",
     .about = "Bytes that the whole process may use for request bodies that it holds to find a "
              "json: key."},
    {"http2_streams", CONFIG_INTEGER, .min = 1, .max = 65536, .fallback = "128",
     .about = "Streams at once on one HTTP/2 connection."},
    {"http2_resets_per_second", CONFIG_INTEGER, .min = 1, .max = 1000000, .fallback = "200",
     .about = "How many requests an HTTP/2 client may cancel in a second before they are "
              "answered."},
    {"http2_window_memory", CONFIG_SIZE, .max = 2047 << 20, .fallback = "268435456",
     .about = "Bytes that the whole process may use for HTTP/2 flow-control windows beyond "
              "their first size, and for HTTP/2 uploads that are kept for a retry."},
};
static const struct config_section limits_section = {CONFIG_FIELDS(limit_fields)};

#define POOL_TIMEOUT_COUNT 4 /* the first rows below are those that a pool may override */

static const struct config_field timeout_fields[] = {
    {"connect", CONFIG_DURATION, .min = 1, .max = TIMEOUT_MAX_MS, .fallback = "\"3s\"",
     .about = "To connect to one address of an upstream, with the TLS handshake."},
    {"response", CONFIG_DURATION, .min = 1, .max = TIMEOUT_MAX_MS, .fallback = "\"1m\"",
     .about = "From the end of a request to the head of its answer."},
    {"body", CONFIG_DURATION, .min = 1, .max = TIMEOUT_MAX_MS, .fallback = "\"1m\"",
     .about = "With no progress on a body."},
    {"tunnel", CONFIG_DURATION, .min = 1, .max = TIMEOUT_MAX_MS, .fallback = "\"1h\"",
     .about = "With no byte either way on a WebSocket or another stream."},
    {"head", CONFIG_DURATION, .min = 1, .max = TIMEOUT_MAX_MS, .fallback = "\"30s\"",
     .about = "For a client to send the whole head of a request."},
    {"handshake", CONFIG_DURATION, .min = 1, .max = TIMEOUT_MAX_MS, .fallback = "\"10s\"",
     .about = "For a client to finish the TLS handshake."},
    {"keep_alive", CONFIG_DURATION, .min = 1, .max = TIMEOUT_MAX_MS, .fallback = "\"75s\"",
     .about = "Until an idle client connection is closed."},
    {"upstream_keep_alive", CONFIG_DURATION, .min = 1, .max = TIMEOUT_MAX_MS, .fallback = "\"30s\"",
     .about = "Until an idle upstream connection is closed."},
    {"shutdown", CONFIG_DURATION, .max = TIMEOUT_MAX_MS, .fallback = "\"30s\"",
     .about = "For the requests under way to finish after SIGTERM."},
    {"shutdown_delay", CONFIG_DURATION, .max = HOUR_MS, .fallback = "\"0s\"",
     .about = "To go on serving after SIGTERM, while /healthz fails, before shutdown begins."},
    {"upgrade", CONFIG_DURATION, .max = TIMEOUT_MAX_MS, .fallback = "\"1h\"",
     .about = "For the old process to finish its work after an upgrade."},
};
static const struct config_section timeouts_section = {CONFIG_FIELDS(timeout_fields)};
const struct config_section config_pool_timeouts_section = {
    .fields = timeout_fields, .field_count = POOL_TIMEOUT_COUNT, .inherits = true};

static const struct config_field top_fields[] = {
    {"$schema", CONFIG_TEXT, .syntax = &syntax_text,
     .about = "Where an editor finds the JSON Schema. ringlb ignores it."},
    {"listeners", CONFIG_SECTION, CONFIG_REQUIRED | CONFIG_LIST,
     .section = &listener_section, .max_items = 1024,
     .about = "Where clients connect."},
    {"admin", CONFIG_SECTION, .section = &admin_section, .fallback = "{}",
     .about = "The admin API, metrics and dashboard."},
    {"workers", CONFIG_INTEGER, .min = 1, .max = WORKERS_MAX,
     .about = "Worker threads; by default one for each core, within the CPU quota."},
    {"pid_file", CONFIG_TEXT, CONFIG_OPTIONAL, .syntax = &syntax_file,
     .about = "A file to hold the process id."},
    {"state_file", CONFIG_TEXT, CONFIG_OPTIONAL, .syntax = &syntax_file, .fallback = "null",
     .about = "Where the API's changes are kept; by default NAME.state.json beside NAME.json."},
    {"access_log", CONFIG_TEXT, CONFIG_OPTIONAL, .syntax = &syntax_log_file, .when_true = "\"-\"",
     .about = "A file for the JSON access log, or - for standard output."},
    {"trusted_proxies", CONFIG_TEXT, CONFIG_LIST,
     .syntax = &syntax_network, .max_items = 16384, .fallback = "[]",
     .about = "The addresses or networks of proxies in front of ringlb, which are believed when "
              "they name the client. unix stands for whoever connects to a unix socket."},
    {"client_ip_header", CONFIG_TEXT, .syntax = &syntax_header, .fallback = "\"X-Forwarded-For\"",
     .about = "Where a trusted proxy names the client, such as Forwarded or CF-Connecting-IP."},
    {"limits", CONFIG_SECTION, .section = &limits_section, .fallback = "{}",
     .about = "Limits on sizes and counts."},
    {"timeouts", CONFIG_SECTION, .section = &timeouts_section, .fallback = "{}",
     .about = "Limits on waiting."},
    {"dns", CONFIG_SECTION, .section = &dns_section, .fallback = "{}",
     .about = "How host names are resolved."},
    {"etcd", CONFIG_SECTION, CONFIG_OPTIONAL, .section = &etcd_section,
     .about = "Share the pools with other instances through etcd."},
    {"redis", CONFIG_SECTION, CONFIG_OPTIONAL, .section = &config_redis_section,
     .about = "Share remembered keys with other instances through Redis."},
    {"acme", CONFIG_SECTION, .section = &config_acme_section, .fallback = "{}",
     .about = "How certificates are ordered for the listeners' acme entries."},
    {"routes", CONFIG_SECTION, CONFIG_LIST,
     .section = &config_route_section, .max_items = ROUTES_MAX, .fallback = "[]",
     .about = "Rules that send a request to a pool, redirect it or answer it. The most specific "
              "route wins. A request that matches none goes to the pool named default, or gets "
              "404 if there is no such pool."},
    {"error_pages", CONFIG_TEXT, CONFIG_MAP,
     .syntax = &syntax_file, .check_name = error_status_check, .max_items = 200,
     .about = "For each status, a file to send as the body of ringlb's own error answers."},
    {"pools", CONFIG_SECTION, CONFIG_REQUIRED | CONFIG_MAP,
     .section = &config_pool_section, .max_items = CONFIG_POOLS_MAX,
     .about = "The pools, by name."},
};
const struct config_section config_top_section = {
    CONFIG_FIELDS(top_fields), .finish = top_finish};

/* clang-format on */
