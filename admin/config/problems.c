/* Words problems. Whatever the user wrote is quoted as ASCII, so that an invisible character shows
 * and a message stays one line of valid UTF-8 wherever it is cut. */
#include "admin/config/problems.h"

#include <errno.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

#include "admin/config/slips.h"

#define QUOTE_MAX 80
#define COMPARED_LENGTH_MAX 64
#define TYPO_DISTANCE_MAX 0.45
#define SLIP_DISTANCE_MAX 0.25 /* nearer than this, a typo is likelier than a wrong place */

static const char *quote(const json_t *value, char out[QUOTE_MAX])
{
    if (json_is_object(value))
        return "an object";
    if (json_is_array(value))
        return "a list";

    char *text = json_dumps(value, JSON_ENCODE_ANY | JSON_ENSURE_ASCII | JSON_REAL_PRECISION(15));
    if (!text)
        return "that";
    if (snprintf(out, QUOTE_MAX, "%s", text) >= QUOTE_MAX)
        memcpy(out + QUOTE_MAX - sizeof("..."), "...", sizeof("..."));
    free(text);
    return out;
}

int problem_bad_value(struct problem *problem, const json_t *given, const char *format, ...)
{
    char expected[sizeof(problem->message)], quoted[QUOTE_MAX];
    va_list arguments;

    va_start(arguments, format);
    vsnprintf(expected, sizeof(expected), format, arguments);
    va_end(arguments);
    return problem_set(problem, -EINVAL, NULL, "must be %s, not %s", expected,
                       quote(given, quoted));
}

int problem_bad_text(struct problem *problem, const char *given, const char *expected)
{
    json_auto_t *value = json_string(given);

    return problem_bad_value(problem, value, "%s", expected);
}

static unsigned smaller(unsigned a, unsigned b)
{
    return a < b ? a : b;
}

/* What it takes to turn `typed` into `known`, in any letter case. Adding a letter is the cheapest
 * edit, since people shorten names: "token" is nearer to "token_file" than to "tls". */
static unsigned edit_cost(const char *typed, const char *known)
{
    enum {
        ADD = 1,
        DROP = 2,
        CHANGE = 3
    };
    size_t length = strnlen(typed, COMPARED_LENGTH_MAX);
    unsigned row[COMPARED_LENGTH_MAX + 1];

    for (size_t i = 0; i <= length; i++)
        row[i] = (unsigned)i * DROP;
    for (; *known; known++) {
        unsigned diagonal = row[0];

        row[0] += ADD;
        for (size_t i = 1; i <= length; i++) {
            unsigned changed = diagonal + (ascii_lower(typed[i - 1]) == *known ? 0 : CHANGE);

            diagonal = row[i];
            row[i] = smaller(changed, smaller(row[i] + ADD, row[i - 1] + DROP));
        }
    }
    return row[length];
}

/* The cost as a part of what replacing the whole name would take, so that short names do not win
 * by being short. */
static double distance(const char *typed, const char *known)
{
    return edit_cost(typed, known) / (double)(edit_cost(typed, "") + edit_cost("", known));
}

bool config_is_typo_of(const char *typed, const char *known, double *nearest)
{
    double found = distance(typed, known);

    if (found > TYPO_DISTANCE_MAX || found >= *nearest)
        return false;
    *nearest = found;
    return true;
}

int problem_unknown_field(struct problem *problem, const struct config_section *section,
                          const char *name)
{
    const char *nearest = section->fields[0].name;

    for (size_t i = 1; i < section->field_count; i++)
        if (distance(name, section->fields[i].name) < distance(name, nearest))
            nearest = section->fields[i].name;
    if (slip_of_field(problem, section, name, distance(name, nearest) <= SLIP_DISTANCE_MAX))
        return problem_in_field(problem, -EINVAL, name);
    if (distance(name, nearest) <= TYPO_DISTANCE_MAX)
        problem_set(problem, -EINVAL, NULL, "unknown field; did you mean \"%s\"?", nearest);
    else
        problem_set(problem, -EINVAL, NULL, "unknown field; the nearest known one is \"%s\"",
                    nearest);
    return problem_in_field(problem, -EINVAL, name);
}

static bool reads_plainly(const char *name)
{
    size_t length = 0;

    while (name[length] > ' ' && name[length] <= '~')
        length++;
    return length && !name[length] && length <= CONFIG_NAME_MAX;
}

int problem_in_field(struct problem *problem, int error, const char *name)
{
    char path[2 * sizeof(problem->field)], quoted[QUOTE_MAX];
    const char *dot = problem->field[0] && problem->field[0] != '[' ? "." : "";

    if (!reads_plainly(name)) {
        json_auto_t *value = json_string(name);

        name = quote(value, quoted);
    }
    snprintf(path, sizeof(path), "%.*s%s%s", CONFIG_NAME_MAX, name, dot, problem->field);
    return problem_set(problem, error, path, "%s", problem->message);
}

int problem_in_item(struct problem *problem, int error, size_t index)
{
    char name[DECIMAL_MAX + sizeof("[]")];

    snprintf(name, sizeof(name), "[%zu]", index);
    return problem_in_field(problem, error, name);
}

int problem_in_entry(struct problem *problem, int error, const char *list, size_t index,
                     const char *field)
{
    if (field)
        problem_in_field(problem, error, field);
    problem_in_item(problem, error, index);
    return problem_in_field(problem, error, list);
}
