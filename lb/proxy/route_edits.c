/* The edits of an exchange's pool and route. The request itself stays as it is, for keys, templates
 * and the log: each attempt sends an edited copy. */
#include "lb/proxy/exchange_state.h"

#include "lb/base/hex.h"
#include "lb/base/seed.h"
#include "lb/forwarded/forwarded.h"
#include "lb/http/target.h"
#include "lb/placement/scramble.h"
#include "lb/routing/edits.h"
#include "lb/routing/prefix.h"

#define REQUEST_ID_LENGTH (2 * HEX_MAX)
#define VALUES_ROOM 128

static const struct header_edits no_edits;

/* Unique, since each thread runs through its own streams; but not unpredictable. */
static void put_request_id(char *to)
{
    static _Thread_local uint64_t states[2];

    if (!states[0]) {
        states[0] = seed_new();
        states[1] = seed_new();
    }
    hex_put(hex_put(to, random_next(&states[0]), HEX_MAX), random_next(&states[1]), HEX_MAX);
}

struct span route_request_id(struct exchange *ex)
{
    if (!ex->routed.request_id) {
        char *id = head_alloc(ex->request, REQUEST_ID_LENGTH);

        if (!id)
            return SPAN("");
        put_request_id(id);
        ex->routed.request_id = id;
    }
    return (struct span){ex->routed.request_id, REQUEST_ID_LENGTH};
}

struct template_input route_template_input(struct exchange *ex)
{
    const struct trust_settings *trust = &ex->site->settings->trust;

    return (struct template_input){
        .request = ex->request,
        .client = &ex->client_ip,
        .is_https = ex->peer.is_tls ||
                    (trust->proxy_count && forwarded_is_https(trust, ex->request, &ex->peer.ip)),
        .captures = ex->routed.captures,
        .budget = &ex->routed.budget,
    };
}

static struct template_input input_for(struct exchange *ex, const struct header_edits *of_pool,
                                       const struct header_edits *of_route)
{
    struct template_input input = route_template_input(ex);

    if (of_pool->reads_request_id || of_route->reads_request_id)
        input.request_id = route_request_id(ex);
    if (ex->peer.identity)
        input.client_cert = tls_identity_subject(ex->peer.identity);
    if (ex->choice.upstream)
        input.upstream = span_of(ex->choice.upstream->name);
    return input;
}

/* HTTP/1.0 allows a request without a host, and what we send does not: name the upstream. */
static bool name_upstream(struct head *head, const struct upstream_settings *upstream)
{
    struct span host = span_of(upstream->host);
    bool is_ipv6 = memchr(host.ptr, ':', host.len) != NULL;
    char *text = head_alloc(head, host.len + sizeof("[]:65535"));

    if (!text)
        return false;
    char *to = span_put(span_put(text, is_ipv6 ? SPAN("[") : SPAN("")), host);
    to = decimal_put(span_put(to, is_ipv6 ? SPAN("]:") : SPAN(":")), upstream->port);
    head->authority = host.len ? (struct span){text, (size_t)(to - text)} : SPAN("localhost");
    return true;
}

static bool keep_authority(struct exchange *ex, struct span authority)
{
    if (authority.ptr != ex->request->authority.ptr) {
        char *copy = head_alloc(ex->request, authority.len);

        if (!copy)
            return false;
        authority.ptr = memcpy(copy, authority.ptr, authority.len);
    }
    ex->routed.sent_authority = authority;
    return true;
}

bool route_send_edited_head(struct exchange *ex)
{
    const struct header_edits *of_pool = &ex->pool->settings->request_headers;
    const struct header_edits *of_route = ex->route ? &ex->route->request_headers : &no_edits;
    struct template_input input = input_for(ex, of_pool, of_route);
    struct head *head = head_copy(ex->request, of_pool->count + of_route->count, VALUES_ROOM);
    const char *detail = "out of memory";
    enum fault fault =
        head ? edit_request_headers(head, of_pool, &input, &detail) : FAULT_OVERLOADED;

    if (fault == FAULT_NONE)
        fault = edit_request_headers(head, of_route, &input, &detail);
    if (fault == FAULT_NONE &&
        ((!head->authority.len && !name_upstream(head, ex->choice.member->settings)) ||
         (ex->routed.prefix.len && !keep_authority(ex, head->authority))))
        fault = FAULT_OVERLOADED;
    if (fault == FAULT_NONE) {
        head->target = ex->routed.target.len ? ex->routed.target : head->target;
        head->is_edited = true;
        ex->upstream->ops->send_head(ex->upstream, head);
    } else {
        exchange_fail(ex, fault, detail);
    }
    head_free(head);
    return fault == FAULT_NONE;
}

/* The pool has been given up only if the upstream has answered already. */
void route_edit_trailers(const struct exchange *ex, struct head *trailers)
{
    if (ex->pool)
        edit_request_trailers(trailers, &ex->pool->settings->request_headers);
    if (ex->route)
        edit_request_trailers(trailers, &ex->route->request_headers);
}

int route_restore_prefix(const struct exchange *ex, struct head *response)
{
    const struct upstream_settings *upstream = ex->choice.member->settings;

    return prefix_restore(response, &(struct stripped){
                                        .prefix = ex->routed.prefix,
                                        .client_path = request_path(ex->request),
                                        .client_authority = ex->request->authority,
                                        .sent_authority = ex->routed.sent_authority,
                                        .upstream_host = span_of(upstream->host),
                                        .upstream_port = upstream->port,
                                    });
}

int route_edit_response(struct exchange *ex, struct head *response)
{
    const struct header_edits *of_pool =
        ex->pool ? &ex->pool->settings->response_headers : &no_edits;
    const struct header_edits *of_route = ex->route ? &ex->route->response_headers : &no_edits;
    struct template_input input = input_for(ex, of_pool, of_route);
    int result = edit_response_headers(response, of_pool, &input);

    return result < 0 ? result : edit_response_headers(response, of_route, &input);
}
