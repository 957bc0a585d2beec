/* The bytes are those of keepsake.h. */
#include "admin/upgrade/restart.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#include "admin/base/file.h"
#include "lb/base/clock.h"
#include "lb/base/log.h"
#include "lb/upgrade/keepsake.h"

#define SUFFIX ".sessions"
#define TEMPORARY_MAX (PATH_MAX + sizeof(".tmp"))

static struct moment moment_now(void)
{
    struct moment moment = {clock_ms(CLOCK_MONOTONIC), clock_ms(CLOCK_BOOTTIME),
                            clock_ms(CLOCK_REALTIME), ""};
    int fd = open("/proc/sys/kernel/random/boot_id", O_RDONLY | O_CLOEXEC);

    if (fd < 0)
        return moment;
    if (read(fd, moment.boot_id, sizeof(moment.boot_id) - 1) < 0)
        *moment.boot_id = '\0';
    close(fd);
    return moment;
}

void restart_init(struct restart *restart, const char *state_file)
{
    if (state_file && snprintf(restart->path, PATH_MAX, "%s" SUFFIX, state_file) >= PATH_MAX)
        *restart->path = '\0';
}

/* One that cannot be removed is not used, or it would be used again after a crash. */
static int take_file(const char *path, int fd, struct span *out, struct problem *problem)
{
    struct stat status;

    if (fstat(fd, &status) < 0 || !S_ISREG(status.st_mode))
        return problem_set(problem, -EINVAL, NULL, "it is not a regular file");

    int error = unlink(path) < 0 ? -errno : file_sync_folder(path);
    if (error)
        return problem_set(problem, error, NULL, "cannot remove it: %s", strerror(-error));
    if (status.st_size == 0)
        return problem_set(problem, -EINVAL, NULL, "it is empty");

    void *bytes = mmap(NULL, (size_t)status.st_size, PROT_READ, MAP_PRIVATE, fd, 0);
    if (bytes == MAP_FAILED)
        return problem_set(problem, -errno, NULL, "%s", strerror(errno));
    *out = (struct span){bytes, (size_t)status.st_size};
    return 0;
}

void restart_restore(const struct restart *restart, const struct snapshot *snapshot,
                     bool wants_keys)
{
    int fd = open(restart->path, O_RDONLY | O_CLOEXEC | O_NOFOLLOW | O_NONBLOCK);
    struct span bytes = {0};
    struct problem problem;
    uint64_t away_ms = 0;

    if (fd < 0 && errno == ENOENT)
        return;
    int error = fd < 0 ? problem_set(&problem, -errno, NULL, "%s", strerror(errno))
                       : take_file(restart->path, fd, &bytes, &problem);
    if (bytes.ptr) {
        struct moment moment = moment_now();

        error = keepsake_import(snapshot, bytes, &moment, wants_keys, &away_ms, &problem);
        munmap((void *)bytes.ptr, bytes.len);
    }
    if (fd >= 0)
        close(fd);
    if (error)
        log_warning("starting without the sessions in %s: %s", restart->path, problem.message);
    else
        log_info("took back the sessions of %.1f s ago from %s", (double)away_ms / 1000,
                 restart->path);
}

static bool has_sessions(const struct snapshot *snapshot)
{
    for (uint32_t i = 0; i < snapshot->pool_count; i++) {
        const struct pool *pool = snapshot->pools[i];

        if (pool->remembered)
            return true;
        for (uint32_t member = 0; member < pool->member_count; member++)
            if (pool->members[member].upstream->sessions.levels)
                return true;
    }
    return false;
}

static int write_sessions(int fd, const struct snapshot *snapshot)
{
    struct moment moment = moment_now();
    int copy = fcntl(fd, F_DUPFD_CLOEXEC, 0);
    FILE *out = copy < 0 ? NULL : fdopen(copy, "w");
    int error = out ? keepsake_export(out, snapshot, &moment) : -errno;

    if (!error && (fflush(out) != 0 || ferror(out) || fsync(fd) < 0))
        error = errno ? -errno : -EIO;
    if (out)
        (void)fclose(out);
    else if (copy >= 0)
        close(copy);
    return error;
}

/* An exchange fails if a successor has just taken the file. Not every file system can make one. */
static int put_in_place(const char *temporary, const struct restart *restart)
{
    if (restart->is_saved) {
        if (renameat2(AT_FDCWD, temporary, AT_FDCWD, restart->path, RENAME_EXCHANGE) == 0)
            return 0;
        if (errno == ENOENT || access(restart->path, F_OK) < 0)
            return 0;
    }
    return rename(temporary, restart->path) < 0 ? -errno : 0;
}

static int replace_file(struct restart *restart, const struct snapshot *snapshot)
{
    char temporary[TEMPORARY_MAX];

    snprintf(temporary, sizeof(temporary), "%s.tmp", restart->path);
    unlink(temporary); /* a crash may have left one */
    int fd = open(temporary, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600);
    if (fd < 0)
        return -errno;

    int error = write_sessions(fd, snapshot);
    if (!error)
        error = put_in_place(temporary, restart);
    if (error || restart->is_saved) {
        close(fd);
    } else {
        restart->is_saved = true;
        restart->saved = fd;
    }
    unlink(temporary);
    return error ? error : file_sync_folder(restart->path);
}

/* Grows when a request begins, and when one ends. */
static uint64_t count_events(const struct snapshot *snapshot)
{
    uint64_t count = 0;

    for (uint32_t i = 0; i < snapshot->pool_count; i++)
        for (uint32_t member = 0; member < snapshot->pools[i]->member_count; member++) {
            struct upstream_totals sum = upstream_sum(snapshot->pools[i]->members[member].upstream);

            count += 2 * sum.requests - sum.active;
        }
    return count;
}

void restart_save(struct restart *restart, const struct snapshot *snapshot)
{
    if (!*restart->path || !has_sessions(snapshot))
        return;
    restart->events = count_events(snapshot);

    int error = replace_file(restart, snapshot);
    if (error)
        log_warning("cannot keep the sessions in %s: %s", restart->path, strerror(-error));
}

void restart_save_again(struct restart *restart, const struct snapshot *snapshot)
{
    struct stat status;

    if (!restart->is_saved)
        return;
    if (fstat(restart->saved, &status) == 0 && status.st_nlink > 0 &&
        count_events(snapshot) != restart->events)
        restart_save(restart, snapshot);
    close(restart->saved);
}
