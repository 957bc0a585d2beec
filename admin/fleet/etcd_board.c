/* Under the prefix, and under no lease:
 *
 *     tally/heads/ID
 *     tally/parts/ID/PART
 *
 * Version 0.1.0 reads and watches neither. */
#include <errno.h>
#include <stdlib.h>

#include "admin/etcd/client.h"
#include "admin/etcd/codec.h"
#include "admin/etcd/layout.h"
#include "admin/fleet/board.h"
#include "lb/base/log.h"

#define HEADS_FOLDER "tally/heads/"
#define PARTS_FOLDER "tally/parts/"
#define KEY_TEXT_MAX 64
#define HEADS_MAX 1024

#define BYTES_PER_S 8192
#define HEARTBEAT_MS 300000
#define LISTS_PER_REGISTRY 5

/* An etcd that nobody compacts keeps all that we write, and at its quota takes no more changes. */
#define DEFAULT_QUOTA_BYTES (2LL << 30)
#define PAUSE_EIGHTHS 4
#define RESUME_EIGHTHS 3
#define REFUSALS_MAX 3

struct etcd_board {
    struct board board;
    struct etcd_client *client;
    const char *prefix;
    struct etcd_call *call;
    unsigned lists;
    unsigned refusals; /* to tell its size, in a row, while it answered other calls */
    bool lacks_size;   /* in this list */
    bool is_crowded;
    json_t *registered; /* for the coming reply */
    json_t *records;    /* {KEY: {id, name, is_old} or null}, since the values can be large */
};

static struct etcd_board *etcd_of(struct board *board)
{
    return container_of(board, struct etcd_board, board);
}

static int call(struct etcd_board *etcd, const char *method, json_t *body,
                void (*done)(void *context, const struct etcd_reply *reply))
{
    return etcd_call_start(
        &etcd->call, etcd->client,
        &(struct etcd_request){.method = method, .body = body, .done = done, .context = etcd});
}

static void finish(struct etcd_board *etcd, struct board_reply reply)
{
    json_auto_t *registered = etcd->registered;

    etcd->call = NULL;
    etcd->registered = NULL;
    reply.registered = registered;
    etcd->board.done(etcd->board.context, &reply);
}

static void go_on(struct etcd_board *etcd, int error)
{
    if (error)
        finish(etcd, (struct board_reply){.failure = "out of memory"});
}

static void on_done(void *etcd, const struct etcd_reply *reply)
{
    finish(etcd, (struct board_reply){.failure = reply->body ? NULL : reply->failure});
}

static void on_heads(void *etcd, const struct etcd_reply *reply)
{
    json_auto_t *heads = json_array();
    const json_t *pair;
    size_t i;

    json_array_foreach (json_object_get(reply->body, "kvs"), i, pair)
        json_array_append_new(heads, etcd_read_value(pair));
    finish(etcd,
           (struct board_reply){.failure = reply->body ? NULL : reply->failure, .heads = heads});
}

static int read_heads(struct etcd_board *etcd)
{
    json_t *range = layout_folder_range(etcd->prefix, HEADS_FOLDER);

    json_object_set_new(range, "limit", etcd_number(HEADS_MAX));
    return call(etcd, "kv/range", range, on_heads);
}

static json_t *record_of(const struct etcd_board *etcd, const json_t *pair)
{
    json_auto_t *key = etcd_read_text(json_object_get(pair, "key"));
    json_auto_t *value = etcd_read_value(pair);
    json_t *id = json_object_get(value, "id"), *name = json_object_get(value, "name");
    size_t skipped = strlen(etcd->prefix);

    if (json_string_length(key) < skipped || !key || !json_is_string(id) || !json_is_string(name))
        return json_null();
    return json_pack(
        "{sO sO sb}", "id", id, "name", name, "is_old",
        !span_starts_with(span_of(json_string_value(key) + skipped), SPAN(NEW_INSTANCES)));
}

/* False if the reply has no values, and some key's is not known. */
static bool take_registry(struct etcd_board *etcd, const json_t *reply, bool has_values)
{
    json_auto_t *records = json_object(), *registered = json_object();
    const json_t *pair;
    size_t i;

    json_array_foreach (json_object_get(reply, "kvs"), i, pair) {
        const char *key = json_string_value(json_object_get(pair, "key"));
        json_auto_t *record =
            has_values ? record_of(etcd, pair) : json_incref(json_object_get(etcd->records, key));

        if (!record && !has_values)
            return false;
        json_object_set(records, key, record);
        json_object_set(registered, json_string_value(json_object_get(record, "id")), record);
    }
    json_decref(etcd->records);
    etcd->records = json_incref(records);
    etcd->registered = json_incref(registered);
    return true;
}

static void on_records(void *etcd, const struct etcd_reply *reply)
{
    if (!reply->body) {
        on_done(etcd, reply);
        return;
    }
    take_registry(etcd, reply->body, true);
    go_on(etcd, read_heads(etcd));
}

static void note_refusal(struct etcd_board *etcd)
{
    if (++etcd->refusals != REFUSALS_MAX)
        return;
    etcd->board.is_paused = true;
    log_warning("etcd does not tell its size, so counts of sessions are not shared; let this user "
                "call maintenance/status");
}

static void on_keys(void *context, const struct etcd_reply *reply)
{
    struct etcd_board *etcd = context;

    if (reply->body && etcd->lacks_size)
        note_refusal(etcd);
    etcd->lacks_size = false;
    if (!reply->body)
        on_done(etcd, reply);
    else if (take_registry(etcd, reply->body, false))
        go_on(etcd, read_heads(etcd));
    else
        go_on(etcd, call(etcd, "kv/range", layout_folder_range(etcd->prefix, INSTANCES_FOLDER),
                         on_records));
}

static int read_registry(struct etcd_board *etcd)
{
    json_t *range = layout_folder_range(etcd->prefix, INSTANCES_FOLDER);

    json_object_set_new(range, "keys_only", json_true());
    return call(etcd, "kv/range", range, on_keys);
}

/* Pages that a compaction has freed are used again, so they do not count. Not every version tells
 * of those, or of its quota. */
static void take_size(struct etcd_board *etcd, const json_t *status)
{
    int64_t in_use = etcd_read_number(status, "dbSizeInUse");
    int64_t size = in_use > 0 ? in_use : etcd_read_number(status, "dbSize");
    int64_t told = etcd_read_number(status, "dbSizeQuota");
    int64_t quota = told > 0 ? told : DEFAULT_QUOTA_BYTES;
    bool is_crowded = size > quota / 8 * (etcd->is_crowded ? RESUME_EIGHTHS : PAUSE_EIGHTHS);

    if (is_crowded && !etcd->is_crowded)
        log_warning("etcd holds %lld MiB, and may be full at %lld, so counts of sessions are no "
                    "longer shared; run it with --auto-compaction-retention=1h",
                    (long long)size >> 20, (long long)quota >> 20);
    else if (!is_crowded && (etcd->is_crowded || etcd->refusals >= REFUSALS_MAX))
        log_info("etcd has room, so counts of sessions are shared again");
    etcd->board.is_paused = etcd->is_crowded = is_crowded;
    etcd->refusals = 0;
}

static void on_status(void *context, const struct etcd_reply *reply)
{
    struct etcd_board *etcd = context;

    etcd->lacks_size = !reply->body;
    if (reply->body)
        take_size(etcd, reply->body);
    go_on(etcd, read_registry(etcd));
}

static int list(struct board *board, bool is_thorough)
{
    struct etcd_board *etcd = etcd_of(board);

    if (etcd->lists++ % LISTS_PER_REGISTRY == 0)
        return call(etcd, "maintenance/status", json_object(), on_status);
    return is_thorough ? read_registry(etcd) : read_heads(etcd);
}

static json_t *key_of(const struct etcd_board *etcd, const char *id, int part)
{
    char key[KEY_TEXT_MAX];

    if (part == BOARD_HEAD)
        snprintf(key, sizeof(key), HEADS_FOLDER "%s", id);
    else
        snprintf(key, sizeof(key), PARTS_FOLDER "%s/%d", id, part);
    return etcd_key(etcd->prefix, key);
}

static void on_got(void *etcd, const struct etcd_reply *reply)
{
    json_auto_t *decoded = etcd_decode(json_object_get(etcd_first_pair(reply->body), "value"));
    struct span bytes = {json_string_value(decoded), json_string_length(decoded)};
    const char *failure = reply->body ? NULL : reply->failure;

    finish(etcd,
           (struct board_reply){.failure = decoded ? failure : "out of memory", .bytes = bytes});
}

static int get(struct board *board, const char *id, int part)
{
    struct etcd_board *etcd = etcd_of(board);

    return call(etcd, "kv/range", json_pack("{so}", "key", key_of(etcd, id, part)), on_got);
}

static int put(struct board *board, const char *id, int part, struct span bytes)
{
    struct etcd_board *etcd = etcd_of(board);

    return call(etcd, "kv/put",
                json_pack("{so so}", "key", key_of(etcd, id, part), "value", etcd_encode(bytes)),
                on_done);
}

static int remove_instance(struct board *board, const char *id)
{
    struct etcd_board *etcd = etcd_of(board);
    char folder[KEY_TEXT_MAX];

    snprintf(folder, sizeof(folder), PARTS_FOLDER "%s/", id);
    return call(etcd, "kv/txn",
                json_pack("{s[{s{so}} {so}]}", "success", "request_delete_range", "key",
                          key_of(etcd, id, BOARD_HEAD), "request_delete_range",
                          layout_folder_range(etcd->prefix, folder)),
                on_done);
}

static void free_board(struct board *board)
{
    struct etcd_board *etcd = etcd_of(board);

    etcd_call_cancel(etcd->call);
    etcd_client_free(etcd->client);
    json_decref(etcd->registered);
    json_decref(etcd->records);
    free(etcd);
}

int etcd_board_new(struct board **out, uv_loop_t *loop, const struct etcd_settings *settings,
                   struct problem *problem)
{
    static const struct board_methods methods = {list, get, put, remove_instance, free_board};
    struct etcd_board *etcd = malloc(sizeof(*etcd));

    if (!etcd)
        return problem_no_memory(problem);
    *etcd = (struct etcd_board){.board = {.methods = &methods,
                                          .name = "etcd",
                                          .bytes_per_s = BYTES_PER_S,
                                          .heartbeat_ms = HEARTBEAT_MS,
                                          .has_registry = true,
                                          .is_paused = true /* until its size is known */},
                                .prefix = settings->prefix};
    int error = etcd_client_new(&etcd->client, loop, settings, problem);
    if (error)
        free(etcd);
    else
        *out = &etcd->board;
    return error;
}
