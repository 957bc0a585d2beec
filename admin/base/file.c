/* Write, fsync, rename, fsync the folder. */
#include "admin/base/file.h"

#include <errno.h>
#include <fcntl.h>
#include <libgen.h>
#include <limits.h>
#include <stdio.h>
#include <sys/stat.h>
#include <unistd.h>

int file_write_all(int fd, struct span bytes)
{
    while (bytes.len) {
        ssize_t count = write(fd, bytes.ptr, bytes.len);
        if (count >= 0)
            bytes = span_after(bytes, (size_t)count);
        else if (errno != EINTR)
            return -errno;
    }
    return 0;
}

static int replace(const char *path, struct span content, mode_t mode, bool keeps_mode)
{
    char temporary[PATH_MAX];
    struct stat former;
    bool exists = stat(path, &former) == 0;

    if (exists && !S_ISREG(former.st_mode)) /* never put a file in a device's place */
        return S_ISDIR(former.st_mode) ? -EISDIR : -EINVAL;
    if (snprintf(temporary, sizeof(temporary), "%s.tmp", path) >= (int)sizeof(temporary))
        return -ENAMETOOLONG;
    unlink(temporary); /* a crash may have left one */
    int fd = open(temporary, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, mode);
    if (fd < 0)
        return -errno;
    if (exists && keeps_mode)
        fchmod(fd, former.st_mode & ACCESSPERMS);

    int error = file_write_all(fd, content);
    if (!error && fsync(fd))
        error = -errno;
    if (close(fd) && !error)
        error = -errno;
    if (!error && rename(temporary, path))
        error = -errno;
    if (error)
        unlink(temporary);
    return error;
}

int file_replace(const char *path, struct span content, mode_t mode)
{
    return replace(path, content, mode, true);
}

int file_replace_private(const char *path, struct span content)
{
    return replace(path, content, 0600, false);
}

int file_sync_folder(const char *path)
{
    char copy[PATH_MAX];

    snprintf(copy, sizeof(copy), "%s", path);
    int fd = open(dirname(copy), O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (fd < 0)
        return -errno;

    /* EINVAL: this file system has no way to sync a folder. */
    int error = fsync(fd) && errno != EINVAL ? -errno : 0;
    close(fd);
    return error;
}
