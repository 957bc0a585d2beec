/* What can be told from the names in a request or an answer, and how such a name is kept. Pure. */
#pragma once

#include "lb/http/cookie.h"

#define SHOWN_NAME_MAX 48

/* A peer's name for a cookie or a field, made safe for a log, a page, JSON and a shell. */
struct shown_name {
    uint32_t hash; /* of the whole name; 0 if there is none */
    bool is_exact; /* else it was cut, or has ? in place of some bytes */
    char text[SHOWN_NAME_MAX + 1];
};

/* In rising order. */
enum cookie_rank {
    COOKIE_OTHER,
    COOKIE_OPAQUE,  /* it looks like an id and is hidden from scripts, but its name says nothing */
    COOKIE_SESSION, /* by its name */
};

uint32_t name_hash(struct span name); /* never 0 */
void shown_name_init(struct shown_name *out, struct span name);

enum cookie_rank cookie_rank_of(const struct set_cookie *cookie);
bool field_holds_session_id(const struct field *field);

bool request_is_robots(const struct head *request); /* a health probe's, a monitor's, a crawler's */
bool path_names_static_file(struct span path);
bool server_is_nginx(struct span server);
