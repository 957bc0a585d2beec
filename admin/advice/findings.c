/* Text may be cut in the middle of a character, which key_json() then escapes. */
#include "admin/advice/findings.h"

#include <stdarg.h>
#include <sys/param.h>

#include "admin/base/json.h"
#include "lb/advice/names.h"

static void add_formatted(struct wording *wording, const char *format, va_list arguments)
{
    size_t room = sizeof(wording->text) - wording->length;
    int length = vsnprintf(wording->text + wording->length, room, format, arguments);

    if (length > 0)
        wording->length += MIN((size_t)length, room - 1);
}

void wording_add(struct wording *wording, const char *format, ...)
{
    va_list arguments;

    va_start(arguments, format);
    add_formatted(wording, format, arguments);
    va_end(arguments);
}

static void add_shell_word(struct wording *wording, const char *word)
{
    struct shown_name name;

    shown_name_init(&name, span_of(word));
    if (name.is_exact) {
        wording_add(wording, "%s", word);
        return;
    }
    wording_add(wording, "'");
    for (; *word; word++)
        wording_add(wording, *word == '\'' ? "'\\%c'" : "%c", *word);
    wording_add(wording, "'");
}

void wording_add_ctl(struct wording *wording, const char *pool, const char *format, ...)
{
    va_list arguments;

    wording_add(wording, "`ringlb ctl --pool ");
    add_shell_word(wording, pool);
    wording_add(wording, " ");
    va_start(arguments, format);
    add_formatted(wording, format, arguments);
    va_end(arguments);
    wording_add(wording, "`");
}

void findings_add(json_t *findings, const struct finding *finding)
{
    const char *code = advice_codes[finding->code];
    struct wording about = {0};

    wording_add(&about, "%s %s %s", code, finding->pool ? finding->pool : "",
                finding->subject ? finding->subject : "");
    json_object_set_new_nocheck(findings, about.text,
                                json_pack("{ss ss? so so}", "code", code, "pool", finding->pool,
                                          "message", key_json(span_of(finding->message.text)),
                                          "fix", key_json(span_of(finding->fix.text))));
}
