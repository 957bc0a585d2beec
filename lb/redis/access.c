/* No message shows what a file holds. */
#include "lb/redis/access.h"

#include <string.h>

#include "lb/base/secret_file.h"

int redis_password_read(char out[REDIS_PASSWORD_ROOM], const char *path, struct problem *problem)
{
    int length = secret_file_read(out, REDIS_PASSWORD_ROOM, path, NULL, problem);

    if (length < 0)
        return length;
    if (length == 0 || length > REDIS_PASSWORD_MAX)
        return problem_set(problem, -EINVAL, NULL,
                           "the first line of %s must be the password, of 1 to %d bytes", path,
                           REDIS_PASSWORD_MAX);
    return 0;
}

static int check_account(const struct redis_account *account, const char *field,
                         struct problem *problem)
{
    char password[REDIS_PASSWORD_ROOM];
    int error =
        account->password_file ? redis_password_read(password, account->password_file, problem) : 0;

    explicit_bzero(password, sizeof(password));
    return error ? problem_set(problem, error, field, "%s", problem->message) : 0;
}

int redis_access_load(struct tls_context **out, const struct redis_settings *settings,
                      struct problem *problem)
{
    int error = check_account(&settings->account, "redis.password_file", problem);

    *out = NULL;
    if (!error)
        error = check_account(&settings->sentinel.account, "redis.sentinel.password_file", problem);
    if (error || !settings->is_tls)
        return error;
    error = tls_client_context_new(out, &settings->tls, problem);
    return error ? problem_set(problem, error, "redis.tls", "%s", problem->message) : 0;
}

int redis_access_check(const struct redis_settings *settings, struct problem *problem)
{
    struct tls_context *context = NULL;
    int error = settings ? redis_access_load(&context, settings, problem) : 0;

    tls_context_unref(context);
    return error;
}
