/* `ctl doctor`: the advice, for people and for scripts. */
#include "admin/ctl/verb.h"

#define LINE_WIDTH 96
#define INDENT "  "

static enum ctl_status keep_only_pool(const struct command *command, json_t *advice)
{
    const char *pool = command->options->pool;
    json_auto_t *found = NULL;
    enum ctl_status status =
        admin_client_call(command->client, &(struct call){.pool = pool, .route = ""}, &found);

    for (size_t i = json_array_size(advice); i-- > 0;) {
        const char *about = json_string_value(json_object_get(json_array_get(advice, i), "pool"));

        if (about && strcmp(about, pool) != 0)
            json_array_remove(advice, i);
    }
    return status;
}

enum ctl_status show_advice(const struct command *command, json_t **reply)
{
    enum ctl_status status =
        admin_client_call(command->client, &(struct call){.route = "/advice"}, reply);

    if (!status && command->options->pool)
        status = keep_only_pool(command, json_object_get(*reply, "advice"));
    return status;
}

enum ctl_status advice_status(const json_t *reply)
{
    return json_array_size(json_object_get(reply, "advice")) ? CTL_ADVICE : CTL_OK;
}

/* What stands between backticks stays on one line, so that it can be copied. */
static size_t word_length(const char *text)
{
    bool is_quoted = false;
    size_t length = 0;

    for (; text[length] && (is_quoted || text[length] != ' '); length++)
        is_quoted ^= text[length] == '`';
    return length;
}

static void print_paragraph(const char *label, const char *text)
{
    size_t column = strlen(label);

    printf(INDENT "%s", label);
    while (*text) {
        size_t length = word_length(text);

        if (column && column + 1 + length > LINE_WIDTH) {
            fputs("\n" INDENT, stdout);
            column = 0;
        }
        printf("%s%.*s", column ? " " : "", (int)length, text);
        column += length + (column > 0);
        text += length + (text[length] == ' ');
    }
    putchar('\n');
}

void print_advice(const json_t *reply)
{
    const json_t *advice = json_object_get(reply, "advice"), *one;
    size_t index;

    if (json_array_size(advice) == 0)
        puts("No advice. Most of it comes from traffic, so ask again after some dozens of "
             "requests.");
    json_array_foreach (advice, index, one) {
        printf("%s%s", index ? "\n" : "", terminal_field(one, "code").bytes);
        if (json_is_string(json_object_get(one, "pool")))
            printf(", pool %s", terminal_field(one, "pool").bytes);
        putchar('\n');
        print_paragraph("", terminal_field(one, "message").bytes);
        print_paragraph("Fix:", terminal_field(one, "fix").bytes);
    }
}
