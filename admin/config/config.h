/* The config, which is JSON: reading it, checking it, and turning it into settings.
 *
 * A *normal* config has only known fields, each with one spelling and one type, so that equal
 * meanings compare equal with json_equal(). It holds what the user gave and no defaults, except
 * that each pool has `upstreams` and each upstream is an object with `name`, `address`, `weight`
 * and `state`. A field that is switched off is `false`; nothing is null. Paths stay as written.
 *
 * Each function that returns an int gives 0 or a negative errno, sets *out only on success and
 * `problem` only on failure, and changes no config that it is given. -EBADMSG means "not JSON" and
 * -EINVAL "a wrong or unknown field". Wherever `config_path` is asked for, relative paths start at
 * that file's folder, or at the working folder if it is NULL. */
#pragma once

#include <jansson.h>

#include "lb/settings/settings.h"
#include "lb/tls/tls.h"

#define CONFIG_FILE_SIZE_MAX (64U << 20)
#define CONFIG_POOLS_MAX 16384U
#define CONFIG_ADMIN_ADDRESS "127.0.0.1:9280"

/* Reads JSON as people save it: UTF-8, UTF-16 or UTF-32, with a byte-order mark, comments or
 * trailing commas. A duplicate key is an error. The message gives line and column. */
int config_read_text(json_t **out, struct span text, struct problem *problem);

/* The same for a file; -ENOENT if there is none. The message does not repeat the path. */
int config_read_file(json_t **out, const char *path, struct problem *problem);

/* A command-line flag that sets a field, named without its dashes: see load.c. */
struct config_flag {
    const char *name, *value;
};

/* The normal config for a file (or none), with its variables filled in and the flags laid over it.
 * The flags for a list together replace the file's. A problem's field may be a flag. */
int config_load(json_t **out, const char *config_path, const struct config_flag *flags,
                size_t flag_count, struct problem *problem);

/* Each makes a normal copy that shares nothing with `given`. A problem's field is relative to
 * `given`. An absent or null field takes its default, but null switches off what can be off. */
int config_normalise(json_t **out, const json_t *given, struct problem *problem);
int config_normalise_pool(json_t **out, const json_t *given, struct problem *problem);
int config_normalise_upstream(json_t **out, const json_t *given, struct problem *problem);

/* The normal form of the list that is a config's `routes`. A problem's field begins with that. */
int config_normalise_routes(json_t **out, const json_t *given, struct problem *problem);

/* Routes may come from the API or a store, and must not get a secret served that way. So normal
 * `routes` may name only the files that `file_config` serves itself. */
int config_check_route_files(const json_t *routes, const json_t *file_config,
                             struct problem *problem);

/* The rules between the top-level fields, for a config that was put together from normal parts. */
int config_check(json_t *config, struct problem *problem);

/* For display: a copy of a normal config, with defaults filled in and paths made absolute. It
 * shows no file's secret, and loads again from any folder. NULL when memory is out. */
json_t *config_with_defaults(const json_t *config, const char *config_path);

/* One pool's config with defaults filled in, without `upstreams`. NULL when memory is out. */
json_t *config_pool_with_defaults(const json_t *pool);

/* For a normal pool that gives no `vnodes`, and whose ring would be too large with the default: a
 * lower value that fits. Otherwise 0, or -ENOMEM. */
int config_pool_lower_vnodes(const json_t *pool);

/* A reference to `pool`, or to a copy with that lower `vnodes` if its ring is new: `former`, the
 * pool as it was, is NULL or has another algorithm. NULL when memory is out. */
json_t *config_pool_fit(json_t *pool, const json_t *former);

/* An object whose keys name the pools that normal routes lead to, with "default" unless one of them
 * takes every request. NULL when memory is out. */
json_t *config_routed_pools(const json_t *routes);

/* The JSON Schema of a config file; `$defs` has "pool" and "upstream". NULL when memory is out. */
json_t *config_schema(void);

int config_check_name(const char *name, struct problem *problem); /* of a pool */

/* Whether `typed` may be a slip for `known`, and a nearer one than *nearest, which begins at 1. */
bool config_is_typo_of(const char *typed, const char *known, double *nearest);

const char *config_state_name(enum upstream_state state); /* such as "draining" */
const char *config_key_kind_name(enum key_kind kind);     /* such as "cookie" */

/* Reads "500ms", "3s", "1.5m", "1h30m" or "7d". */
bool config_parse_duration(const char *text, uint64_t *out_ms);

/* The data plane's settings for a normal config, less its pools. Reads the files of its fixed
 * answers and error pages. Leaves unset each listener's `socket` and `tls_context`. */
int config_settings_new(struct settings **out, const json_t *config, const char *config_path,
                        struct problem *problem);

struct pool_config {
    const char *name;
    const json_t *config;        /* normal */
    const struct limits *limits; /* with the timeouts that it inherits */
    const char *config_path;
};

/* One pool's settings, checked with placement_check(); a problem's field is relative to the pool.
 * Does no I/O, and so leaves unset `tls_context`, and the `sockets` of an upstream with a host
 * name. An upstream with `dns` is still one entry; for "srv", its port means nothing. */
int config_pool_settings_new(struct pool_settings **out, const struct pool_config *given,
                             struct problem *problem);

struct certificate_list {
    struct tls_certificate_files *files;
    uint32_t count; /* 0: no TLS */
    const char *client_ca_file;
    bool is_client_optional;
};

struct admin_settings {
    const char *address; /* as written */
    struct socket_address bind_to;
    const char *token_file;
    struct certificate_list tls;
};

struct etcd_settings {
    const char **endpoints;  /* "http://host:port" or "https://host:port" */
    uint32_t endpoint_count; /* 0: off */
    const char *prefix;      /* ends with a slash */
    const char *username, *password_file;
    struct upstream_tls_settings tls;
    const char *instance; /* NULL: the host name and the admin port */
    uint32_t timeout_ms;
};

struct dns_settings {
    struct socket_address *resolvers;
    uint32_t resolver_count; /* 0: the system's */
    uint32_t hold_ms, max_ttl_ms;
};

/* What only the control plane needs. Paths are absolute. An optional string is NULL when off. */
struct process_settings {
    struct arena arena;
    struct admin_settings admin;
    uint32_t workers; /* 0: cpu_count() */
    const char *pid_file;
    const char *state_file; /* NAME.state.json beside NAME.json, unless the config says */
    const char *access_log; /* a path, or "-" */
    struct etcd_settings etcd;
    const struct redis_settings *redis; /* NULL when off */
    struct dns_settings dns;
    struct certificate_list *listener_tls; /* one for each listener, in order */
    uint32_t shutdown_delay_ms, shutdown_ms, upgrade_ms;
};

int process_settings_new(struct process_settings **out, const json_t *config,
                         const char *config_path, struct problem *problem);
void process_settings_free(struct process_settings *settings); /* accepts NULL */
