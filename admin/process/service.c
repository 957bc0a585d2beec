/* The notification protocol is one datagram, which does not warrant a link to libsystemd. */
#include "admin/process/service.h"

#include <errno.h>
#include <fcntl.h>
#include <libgen.h>
#include <limits.h>
#include <signal.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <sys/wait.h>
#include <unistd.h>

#include "admin/base/file.h"
#include "lb/base/log.h"

#define PID_LINE_MAX (DECIMAL_MAX + sizeof("\n"))

static const char *pid_line(char out[PID_LINE_MAX])
{
    snprintf(out, PID_LINE_MAX, "%d\n", getpid());
    return out;
}

static int refuse_pid_file(const char *path, int error, struct problem *problem)
{
    return problem_set(problem, error, "pid_file", "cannot write %s: %s", path, strerror(-error));
}

int pid_file_write(const char *path, struct problem *problem)
{
    char line[PID_LINE_MAX];
    int error = path ? file_replace(path, span_of(pid_line(line)), 0644) : 0;

    return error ? refuse_pid_file(path, error, problem) : 0;
}

int pid_file_check(const char *path, struct problem *problem)
{
    char copy[PATH_MAX];

    if (!path)
        return 0;
    snprintf(copy, sizeof(copy), "%s", path);
    if (faccessat(AT_FDCWD, dirname(copy), W_OK | X_OK, AT_EACCESS) < 0)
        return refuse_pid_file(path, -errno, problem);
    return 0;
}

void pid_file_remove(const char *path)
{
    char ours[PID_LINE_MAX], found[PID_LINE_MAX];
    FILE *file = path ? fopen(path, "re") : NULL;

    if (!file)
        return;
    if (fgets(found, sizeof(found), file) && strcmp(found, pid_line(ours)) == 0)
        unlink(path);
    fclose(file);
}

bool service_has_manager(void)
{
    return getenv("NOTIFY_SOCKET") != NULL;
}

bool service_is_init(void)
{
    return getpid() == 1;
}

void service_reap_orphans(void)
{
    signal(SIGCHLD, SIG_IGN);
    while (waitpid(-1, NULL, WNOHANG) > 0)
        continue;
}

void service_notify(const char *format, ...)
{
    const char *path = getenv("NOTIFY_SOCKET");
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    char message[256];
    va_list arguments;

    if (!path || (*path != '/' && *path != '@') || strlen(path) > sizeof(address.sun_path))
        return;
    span_put(address.sun_path, span_of(path));
    if (*path == '@')
        address.sun_path[0] = '\0'; /* the abstract namespace */

    va_start(arguments, format);
    vsnprintf(message, sizeof(message), format, arguments);
    va_end(arguments);

    int fd = socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
    if (fd < 0 || sendto(fd, message, strlen(message), MSG_NOSIGNAL, (struct sockaddr *)&address,
                         (socklen_t)(offsetof(struct sockaddr_un, sun_path) + strlen(path))) < 0)
        log_warning("cannot notify the service manager at %s: %s", path, strerror(errno));
    if (fd >= 0)
        close(fd);
}
