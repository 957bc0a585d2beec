/* No message shows what a file holds. */
#include "lb/base/secret_file.h"

#include <stdio.h>
#include <string.h>

int secret_file_read(char *out, size_t size, const char *path, const char *field,
                     struct problem *problem)
{
    FILE *file = fopen(path, "re");

    *out = '\0';
    int error = !file || (!fgets(out, (int)size, file) && ferror(file)) ? errno : 0;
    if (file)
        fclose(file);
    if (error)
        return problem_set(problem, -error, field, "cannot read %s: %s", path, strerror(error));

    size_t length = strcspn(out, "\r\n");
    out[length] = '\0';
    return (int)length;
}
