/* Each rule here mirrors one step of a start. tests/integration/config/test_check.py holds the two
 * to the same verdict. */
#include "admin/process/rehearsal.h"

#include <fcntl.h>
#include <libgen.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#include "admin/acme/plan.h"
#include "lb/base/log.h"

static int may(const char *path, int mode)
{
    return faccessat(AT_FDCWD, path, mode, AT_EACCESS) ? -errno : 0;
}

static int may_write_in(const char *folder)
{
    struct stat status;

    if (stat(folder, &status))
        return -errno;
    return S_ISDIR(status.st_mode) ? may(folder, W_OK | X_OK) : -ENOTDIR;
}

static int may_create(const char *path)
{
    char copy[PATH_MAX];
    struct stat status;

    if (lstat(path, &status) && errno != ENOENT)
        return -errno;
    if (path[strlen(path) - 1] == '/')
        return -EISDIR;
    snprintf(copy, sizeof(copy), "%s", path);
    return may_write_in(dirname(copy));
}

static bool is_refusal(int error)
{
    return error == -EACCES || error == -EPERM || error == -EROFS;
}

/* The unit's RuntimeDirectory is gone whenever the service is stopped, and its LogsDirectory and
 * StateDirectory are missing until the first start. */
static bool is_in_a_folder_of_the_unit(const char *path)
{
    static const char *const folders[] = {"/run/ringlb/", "/var/log/ringlb/", "/var/lib/ringlb/"};

    for (size_t i = 0; i < ARRAY_LENGTH(folders); i++)
        if (span_starts_with(span_of(path), span_of(folders[i])))
            return !strchr(path + strlen(folders[i]), '/');
    return false;
}

static const char *remedy_for(int error, const char *path)
{
    if (error == -ENOENT && is_in_a_folder_of_the_unit(path))
        return "; create its folder, unless ringlb's systemd unit is to start it, which does that";
    if (error == -ENOENT)
        return "; create its folder";
    if (error == -EINVAL)
        return "; it is not a regular file";
    return is_refusal(error) ? "; let ringlb's user write there, and check as that user" : "";
}

static int refuse(struct problem *problem, int error, const char *field, const char *verb,
                  const char *path)
{
    return problem_set(problem, error, field, "cannot %s %s: %s%s", verb, path, strerror(-error),
                       remedy_for(error, path));
}

/* A link to a file that is not there yet is followed. */
static int may_append(const char *path)
{
    char target[PATH_MAX] = "", copy[PATH_MAX], joined[2 * PATH_MAX];
    struct stat status;

    if (!stat(path, &status))
        return S_ISDIR(status.st_mode)    ? -EISDIR
               : S_ISSOCK(status.st_mode) ? -ENXIO
                                          : may(path, W_OK);
    if (errno != ENOENT)
        return -errno;
    if (readlink(path, target, sizeof(target) - 1) <= 0)
        return may_create(path);
    snprintf(copy, sizeof(copy), "%s", path);
    snprintf(joined, sizeof(joined), "%s/%s", *target == '/' ? "" : dirname(copy), target);
    return may_create(joined);
}

static int rehearse_log(const char *path, struct problem *problem)
{
    int error = path && strcmp(path, "-") && strcmp(path, "/dev/stdout") ? may_append(path) : 0;

    return error ? refuse(problem, error, "access_log", "open", path) : 0;
}

static int rehearse_pid_file(const char *path, struct problem *problem)
{
    struct stat status;
    int error = path ? may_create(path) : 0;

    if (path && !stat(path, &status) && !S_ISREG(status.st_mode))
        error = S_ISDIR(status.st_mode) ? -EISDIR : -EINVAL;
    return error ? refuse(problem, error, "pid_file", "write", path) : 0;
}

/* A start goes on where it may not write. Of the default place beside the config nothing is said,
 * since a service names another with --state. */
static int rehearse_state_file(const char *path, bool is_named, struct problem *problem)
{
    char real[PATH_MAX], lock[PATH_MAX + sizeof(".lock")];
    struct stat status;

    snprintf(lock, sizeof(lock), "%s.lock", realpath(path, real) ? real : path);

    int error = may_create(lock);
    if (!lstat(lock, &status) && (S_ISDIR(status.st_mode) || S_ISLNK(status.st_mode)))
        error = S_ISDIR(status.st_mode) ? -EISDIR : -ELOOP;
    if (error && !is_refusal(error))
        return refuse(problem, error, "state_file", "lock the state file with", lock);
    if (error && is_named) {
        refuse(problem, error, NULL, "write", path);
        log_warning("state_file: changes cannot be stored: %s", problem->message);
    }
    return 0;
}

/* It is made when it is first needed, and a start does not depend on it. */
static void rehearse_acme_folder(const char *folder)
{
    char copy[PATH_MAX], *nearest = copy;
    int error;

    snprintf(copy, sizeof(copy), "%s", folder);
    while ((error = may_write_in(nearest)) == -ENOENT && strchr(nearest + 1, '/'))
        nearest = dirname(nearest);
    if (error == -ENOENT)
        error = may_write_in(dirname(nearest));
    if (error)
        log_warning("acme.folder: no certificate can be kept in %s: %s; name a folder that "
                    "ringlb's user can write to",
                    folder, strerror(-error));
}

int rehearse_files(const struct loaded_config *loaded, struct problem *problem)
{
    const struct process_settings *process = loaded->process;
    int error = rehearse_pid_file(process->pid_file, problem);

    if (!error)
        error = rehearse_log(process->access_log, problem);
    if (!error && process->state_file)
        error = rehearse_state_file(process->state_file,
                                    json_object_get(loaded->config, "state_file") != NULL, problem);
    if (!error && json_object_size(loaded->acme->wanted))
        rehearse_acme_folder(loaded->acme->settings->folder);
    return error;
}

static bool is_any(const struct socket_address *address)
{
    struct ip ip = ip_of_socket(address);

    return ip.family != AF_UNSPEC && !memcmp(ip.bytes, &in6addr_any, sizeof(ip.bytes));
}

/* A socket that only binds, with SO_REUSEADDR, is in the way of no other. Loopback stands in for
 * "every address", which needs only the family to exist. */
static int may_bind(const struct socket_address *address)
{
    struct socket_address probe = *address;
    int fd = socket(address->any.sa_family, SOCK_STREAM | SOCK_CLOEXEC, 0), on = 1;

    if (fd < 0)
        return -errno;
    if (is_any(address) && address->any.sa_family == AF_INET)
        probe.v4.sin_addr.s_addr = htonl(INADDR_LOOPBACK);
    else if (is_any(address))
        probe.v6.sin6_addr = in6addr_loopback;
    setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &on, sizeof(on));

    int error = bind(fd, &probe.any, probe.length) ? -errno : 0;
    close(fd);
    return error == -EADDRINUSE || (error == -EADDRNOTAVAIL && is_any(address)) ? 0 : error;
}

/* A socket's file is a running ringlb's, or one that a start removes. */
static int rehearse_unix_socket(const char *path, const char *field, struct problem *problem)
{
    struct stat status;
    int error = may_create(path);

    if (!lstat(path, &status) && !S_ISSOCK(status.st_mode))
        return problem_set(problem, -EADDRINUSE, field,
                           "cannot listen on unix:%s: a file that is no socket is in the way",
                           path);
    return error ? refuse(problem, error, field, "listen on", path) : 0;
}

static int rehearse_address(const struct socket_address *address, const char *field,
                            struct problem *problem)
{
    char text[SOCKET_ADDRESS_TEXT_MAX];

    if (address->any.sa_family == AF_UNIX)
        return rehearse_unix_socket(address->local.sun_path, field, problem);

    int error = may_bind(address);
    socket_address_format(address, text);
    if (error == -EACCES) /* a service has the capability that whoever checks for it lacks */
        log_warning("%s: this user may not listen on %s; start ringlb with CAP_NET_BIND_SERVICE, "
                    "as its systemd unit does, or use a port from 1024",
                    field, text);
    else if (error == -EADDRNOTAVAIL)
        return problem_set(problem, error, field,
                           "cannot listen on %s: this machine has no such address; write :%u for "
                           "all that it has",
                           text, socket_address_port(address));
    else if (error)
        return problem_set(problem, error, field, "cannot listen on %s: %s", text,
                           strerror(-error));
    return 0;
}

/* As listeners_bind() has it, [::] leaves IPv4 alone if an IPv4 listener has its port. */
static bool takes_ipv4_too(const struct settings *settings, const struct socket_address *address)
{
    for (uint32_t i = 0; i < settings->listener_count; i++)
        if (settings->listeners[i].bind_to.any.sa_family == AF_INET &&
            socket_address_port(&settings->listeners[i].bind_to) == socket_address_port(address))
            return false;
    return true;
}

static bool includes(const struct socket_address *wide, bool is_dual,
                     const struct socket_address *other)
{
    if (wide->any.sa_family == AF_UNIX)
        return socket_address_equal(wide, other);
    return is_any(wide) && socket_address_port(wide) &&
           socket_address_port(wide) == socket_address_port(other) &&
           (wide->any.sa_family == other->any.sa_family ||
            (wide->any.sa_family == AF_INET6 && is_dual));
}

/* With one of the first `count` listeners. Two listeners never clash across families. */
static int refuse_clash(const struct settings *settings, uint32_t count,
                        const struct socket_address *address, const char *field,
                        struct problem *problem)
{
    bool is_admin = count == settings->listener_count;
    char text[SOCKET_ADDRESS_TEXT_MAX], other_text[SOCKET_ADDRESS_TEXT_MAX];

    for (uint32_t i = 0; i < count; i++) {
        const struct socket_address *other = &settings->listeners[i].bind_to;

        if (includes(address, is_admin, other) ||
            includes(other, is_admin && takes_ipv4_too(settings, other), address))
            return problem_set(problem, -EADDRINUSE, field,
                               "cannot listen on %s beside %s of listeners[%u], since one includes "
                               "the other; change one of them",
                               socket_address_format(address, text),
                               socket_address_format(other, other_text), i);
    }
    return 0;
}

int rehearse_addresses(const struct settings *settings, const struct admin_settings *admin,
                       struct problem *problem)
{
    int error = 0;

    for (uint32_t i = 0; !error && i <= settings->listener_count; i++) {
        bool is_admin = i == settings->listener_count;
        const struct socket_address *address =
            is_admin ? &admin->bind_to : &settings->listeners[i].bind_to;
        char field[DECIMAL_MAX + sizeof("listeners[].address")] = "admin.address";

        if (!is_admin)
            snprintf(field, sizeof(field), "listeners[%u].address", i);
        error = refuse_clash(settings, i, address, field, problem);
        if (!error)
            error = rehearse_address(address, field, problem);
    }
    return error;
}
