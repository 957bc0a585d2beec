/* The file is a document (document.h). flock() belongs to the open file and not to
 * the process, so the new process that inherits the descriptor holds the lock without a gap. */
#include "admin/store/state_file.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdlib.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

#include "admin/base/background.h"
#include "admin/base/file.h"
#include "admin/store/document.h"
#include "admin/store/state.h"
#include "lb/base/block.h"
#include "lb/base/list.h"
#include "lb/base/log.h"

struct commit {
    struct list link;
    json_t *state;
    store_done *done;
    void *context;
};

struct state_file {
    struct store store;
    uv_loop_t *loop;
    char path[PATH_MAX], lock_path[PATH_MAX + sizeof(".lock")];
    struct list commits;
    struct background *background;

    /* While there is a background, these are its thread's. */
    int lock;
    json_t *cache;          /* for document_write_state() */
    json_t *content;        /* the state that the file holds; NULL while there is no file */
    struct commit *writing; /* the last of those that the write answers for */
    bool is_written;
    int error;
    struct problem problem;
};

static bool holds_lock(const struct state_file *file)
{
    struct stat held, named;

    return file->lock >= 0 && fstat(file->lock, &held) == 0 && stat(file->lock_path, &named) == 0 &&
           held.st_dev == named.st_dev && held.st_ino == named.st_ino;
}

/* Also takes it anew if the lock file was deleted meanwhile. */
static int take_lock(struct state_file *file, struct problem *problem)
{
    if (holds_lock(file))
        return 0;
    if (file->lock >= 0)
        close(file->lock);
    file->lock = open(file->lock_path, O_RDONLY | O_CREAT | O_CLOEXEC | O_NOFOLLOW, 0600);
    if (file->lock >= 0 && flock(file->lock, LOCK_EX | LOCK_NB) == 0)
        return 0;

    int error = errno;
    if (file->lock >= 0)
        close(file->lock);
    file->lock = -1;
    if (error == EWOULDBLOCK)
        return problem_set(problem, -EBUSY, NULL,
                           "the state file %s is in use by another process, which has locked it; "
                           "give each ringlb its own state_file",
                           file->path);
    return problem_set(problem, -error, NULL, "cannot lock the state file with %s: %s",
                       file->lock_path, strerror(error));
}

static int parse(json_t **out, const char *path, FILE *stream, struct problem *problem)
{
    json_error_t syntax;
    json_t *given = json_loadf(stream, JSON_REJECT_DUPLICATES, &syntax);
    json_int_t format = json_integer_value(json_object_get(given, "format"));
    int error;

    if (!given)
        error = problem_set(problem, -EINVAL, NULL, "line %d, column %d: %s", syntax.line,
                            syntax.column, syntax.text);
    else if (format < 1 || format > DOCUMENT_FORMAT)
        error = problem_set(problem, -EINVAL, NULL, "it has no valid format number");
    else
        error = state_normalise(out, given, problem);
    json_decref(given);

    if (format > DOCUMENT_FORMAT)
        return problem_set(problem, error, NULL,
                           "the state file %s has the newer format %lld, and this ringlb reads "
                           "up to format %d; run a newer ringlb",
                           path, format, DOCUMENT_FORMAT);
    if (error == -EINVAL)
        return problem_set(problem, error, NULL,
                           "the state file %s is damaged (%s); restore it, or move it away to "
                           "start from the config alone",
                           path, problem->message);
    return error;
}

int state_file_read(json_t **out, const char *path, struct problem *problem)
{
    FILE *stream = fopen(path, "re");
    int error = 0;

    *out = NULL;
    if (stream) {
        error = parse(out, path, stream, problem);
        fclose(stream);
    } else if (errno != ENOENT) {
        error = problem_set(problem, -EIO, NULL, "cannot read the state file %s: %s", path,
                            strerror(errno));
    }
    return error;
}

static void state_file_load(struct store *store, store_done *done, void *context)
{
    struct state_file *file = container_of(store, struct state_file, store);
    struct problem problem;

    json_decref(file->content);
    int error = state_file_read(&file->content, file->path, &problem);
    done(context, error, file->content, &problem);
}

static int write_state(struct state_file *file, json_t *state)
{
    struct buffer text = {0};
    int error = document_write_state(&text, state, file->cache);

    if (!error) /* a header's value may be a secret from the environment */
        error = file_replace(file->path, buffer_content(&text), 0600);
    buffer_deinit(&text);
    return error;
}

static int save(struct state_file *file, json_t *state, struct problem *problem)
{
    if (take_lock(file, problem))
        return -EIO;

    int error = write_state(file, state);
    if (!error && (error = file_sync_folder(file->path))) {
        /* The change is about to be refused, so a restart must not find it. */
        if (file->content)
            write_state(file, file->content);
        else
            unlink(file->path);
    }
    if (error)
        return problem_set(problem, -EIO, NULL, "cannot write the state file %s: %s", file->path,
                           strerror(-error));
    return 0;
}

static void write_last(void *context)
{
    struct state_file *file = context;
    json_t *state = file->writing->state;

    file->error = state == file->content ? 0 : save(file, state, &file->problem);
    file->is_written = true;
    block_cache_clear(); /* nobody trims this thread's */
}

/* A callback may commit again, which only adds to the list while `writing` is set. The former
 * content is released here, since jansson orders no free after another thread's release. */
static void answer_commits(struct state_file *file)
{
    if (!file->error) {
        json_decref(file->content);
        file->content = json_incref(file->writing->state);
    }
    for (bool is_last = false; !is_last;) {
        struct commit *commit = container_of(file->commits.next, struct commit, link);

        is_last = commit == file->writing;
        file->commits.next = commit->link.next;
        file->commits.next->prev = &file->commits;
        commit->done(commit->context, file->error, NULL, &file->problem);
        json_decref(commit->state);
        free(commit);
    }
    file->writing = NULL;
    file->is_written = false;
}

static void write_all_now(struct state_file *file)
{
    background_cancel(file->background);
    file->background = NULL;
    while (!list_is_empty(&file->commits)) {
        if (!file->is_written) {
            file->writing = container_of(file->commits.prev, struct commit, link);
            write_last(file);
        }
        answer_commits(file);
    }
}

static void on_written(void *context);

static void write_soon(struct state_file *file)
{
    if (file->writing || list_is_empty(&file->commits))
        return;
    file->writing = container_of(file->commits.prev, struct commit, link);
    if (background_start(&file->background, file->loop, write_last, on_written, file) < 0)
        write_all_now(file);
}

static void on_written(void *context)
{
    struct state_file *file = context;

    file->background = NULL;
    answer_commits(file);
    write_soon(file);
}

static void state_file_commit(struct store *store, json_t *state, store_done *done, void *context)
{
    struct state_file *file = container_of(store, struct state_file, store);
    struct problem problem;

    if (!file->writing && state == file->content) {
        done(context, 0, NULL, NULL);
        return;
    }

    struct commit *commit = malloc(sizeof(*commit));
    if (!commit) {
        done(context, problem_no_memory(&problem), NULL, &problem);
        return;
    }
    *commit = (struct commit){.state = json_incref(state), .done = done, .context = context};
    list_append(&file->commits, &commit->link);
    write_soon(file);
}

static void state_file_free(struct store *store)
{
    struct state_file *file = container_of(store, struct state_file, store);

    write_all_now(file);
    if (file->lock >= 0)
        close(file->lock);
    json_decref(file->content);
    json_decref(file->cache);
    free(file);
}

int state_file_new(struct store **out, uv_loop_t *loop, const char *path, int inherited_lock,
                   struct problem *problem)
{
    static const struct store_methods methods = {state_file_load, state_file_commit,
                                                 state_file_free, NULL};
    struct state_file *file = calloc(1, sizeof(*file));

    if (!file)
        return problem_no_memory(problem);
    file->store.methods = &methods;
    file->loop = loop;
    list_init(&file->commits);
    file->lock = inherited_lock;
    file->cache = json_object();
    if (!realpath(path, file->path)) /* a symbolic link must stay one */
        snprintf(file->path, sizeof(file->path), "%s", path);
    snprintf(file->lock_path, sizeof(file->lock_path), "%s.lock", file->path);

    int error = take_lock(file, problem);
    if (error == -EACCES || error == -EPERM || error == -EROFS || error == -ENOSPC ||
        error == -EDQUOT) {
        log_warning("%s; until that is mended, changes cannot be stored", problem->message);
    } else if (error) {
        state_file_free(&file->store);
        return error;
    }
    *out = &file->store;
    return 0;
}

int state_file_hand_over(struct store *store)
{
    struct state_file *file = container_of(store, struct state_file, store);

    write_all_now(file);
    return file->lock;
}
