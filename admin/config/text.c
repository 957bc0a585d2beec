/* Turns the bytes that an editor saved into strict JSON for jansson. Whatever is left out gives
 * way to spaces, so that jansson's lines and columns are those of the user's file. */
#include <errno.h>
#include <iconv.h>
#include <stdio.h>
#include <stdlib.h>

#include "admin/config/problems.h"
#include "admin/config/slips.h"

#define READ_STEP (64U << 10)
#define BYTE_ORDER_MARK "\xef\xbb\xbf"
#define NO_BREAK_SPACE "\xc2\xa0"

/* NULL for UTF-8. JSON begins with an ASCII character, so where there is no byte-order mark the
 * zero bytes tell: RFC 4627, 3. */
static const char *wide_encoding_of(struct span text)
{
    const char *bytes = text.ptr;

    if (text.len >= 4 && !bytes[0] && !bytes[1])
        return "UTF-32BE";
    if (text.len >= 4 && !bytes[2] && !bytes[3])
        return "UTF-32LE";
    if (text.len >= 2 && (!bytes[0] || span_starts_with(text, SPAN("\xfe\xff"))))
        return "UTF-16BE";
    if (text.len >= 2 && (!bytes[1] || span_starts_with(text, SPAN("\xff\xfe"))))
        return "UTF-16LE";
    return NULL;
}

/* `to` has room for twice the text. Points *text at the result. */
static int convert_to_utf8(struct span *text, char *to, const char *encoding,
                           struct problem *problem)
{
    iconv_t converter = iconv_open("UTF-8", encoding);
    char *from = (char *)text->ptr, *end = to;
    size_t left = text->len, room = 2 * text->len;

    if ((intptr_t)converter == -1)
        return problem_set(problem, -EBADMSG, NULL, "this system cannot read %s; save it as UTF-8",
                           encoding);
    iconv(converter, &from, &left, &end, &room);
    iconv_close(converter);
    if (left)
        return problem_set(problem, -EBADMSG, NULL, "it begins as %s, but byte %zu is not",
                           encoding, text->len - left + 1);
    *text = (struct span){to, (size_t)(end - to)};
    return 0;
}

/* `text` begins with a quote. An unclosed string is left for jansson to report. */
static size_t string_length(struct span text)
{
    for (size_t i = 1; i < text.len; i++) {
        if (text.ptr[i] == '"')
            return i + 1;
        i += text.ptr[i] == '\\';
    }
    return text.len;
}

/* The length of the space or comment that `text` begins with; 0 for an unclosed comment. */
static size_t filler_length(struct span text)
{
    size_t length = 0;

    if (span_starts_with(text, SPAN("/*"))) {
        const char *end = memmem(text.ptr + 2, text.len - 2, "*/", 2);

        return end ? (size_t)(end + 2 - text.ptr) : 0;
    }
    if (text.ptr[0] == '#' || span_starts_with(text, SPAN("//"))) {
        while (length < text.len && text.ptr[length] != '\n' && text.ptr[length] != '\r')
            length++;
        return length;
    }
    if (span_starts_with(text, SPAN("\r\n")) || span_starts_with(text, SPAN(NO_BREAK_SPACE)))
        return 2;
    return text.ptr[0] && strchr(" \t\r\n", text.ptr[0]);
}

/* A space for each character, and a line feed for each end of line. */
static char *put_blanks(char *to, struct span filler)
{
    for (size_t i = 0; i < filler.len; i++) {
        char c = filler.ptr[i];

        if (c == '\r' || c == '\n')
            *to++ = '\n';
        else if ((c & 0xc0) != 0x80)
            *to++ = ' ';
        i += span_starts_with(span_after(filler, i), SPAN("\r\n"));
    }
    return to;
}

/* Writes no more than it has read, so `to` may be the text itself. Returns the length. */
static size_t make_strict(char *to, struct span text)
{
    char *end = to, *comma = NULL; /* a comma after a value, with only filler since */
    char previous = '[';

    while (span_starts_with(text, SPAN(BYTE_ORDER_MARK)))
        text = span_after(text, strlen(BYTE_ORDER_MARK));
    for (size_t length; text.len; text = span_after(text, length)) {
        char c = text.ptr[0];

        length = filler_length(text);
        if (length) {
            end = put_blanks(end, (struct span){text.ptr, length});
            continue;
        }
        if (comma && (c == ']' || c == '}'))
            *comma = ' ';
        comma = c == ',' && !strchr("[{,:", previous) ? end : NULL;
        previous = c;
        if (span_starts_with(text, SPAN("/*")))
            length = text.len;
        else
            length = c == '"' ? string_length(text) : 1;
        end = (char *)memmove(end, text.ptr, length) + length;
    }
    return (size_t)(end - to);
}

static bool is_near_a_word(const json_error_t *error)
{
    const char *near = strstr(error->text, "near '");
    char first = near ? ascii_lower(near[strlen("near '")]) : '\0';

    return first >= 'a' && first <= 'z' && !strstr(error->text, "end of file");
}

static const char *hint_for(const json_error_t *error)
{
    if (json_error_code(error) == json_error_invalid_utf8)
        return "; save it as UTF-8";
    if (strstr(error->text, "near '''") || strstr(error->text, "near '\u201c'"))
        return "; text goes in plain double quotes";
    if (strstr(error->text, "near '$'"))
        return "; a variable goes in quotes, also for a number: \"${NAME}\"";
    if (strstr(error->text, "near '/'"))
        return "; a comment is // to the end of the line, or /* closed by */";
    if (strstr(error->text, "' expected near '\"") && !strstr(error->text, "':' expected"))
        return "; is a comma missing before it?";
    if (strstr(error->text, "near 'True'") || strstr(error->text, "near 'False'") ||
        strstr(error->text, "near 'None'"))
        return "; write true, false or null";
    if (strstr(error->text, "near 'NaN'") || strstr(error->text, "near 'Infinity'"))
        return "; write a number, or leave the field out";
    if (is_near_a_word(error))
        return "; names and text go in double quotes";
    return "";
}

static int parse_strict(json_t **out, struct span text, struct problem *problem)
{
    json_error_t error;
    json_t *value =
        json_loadb(text.ptr, text.len, JSON_REJECT_DUPLICATES | JSON_DECODE_ANY, &error);

    if (value) {
        *out = value;
        return 0;
    }
    if (json_error_code(&error) == json_error_out_of_memory)
        return problem_no_memory(problem);

    const char *hint = hint_for(&error), *format = slip_of_format(text);
    if (format)
        return problem_set(problem, -EBADMSG, NULL, "line %d, column %d: %s", error.line,
                           error.column > 0 ? error.column : 1, format);
    for (char *c = error.text; *c; c++) /* it quotes the input, and may stop within a character */
        if ((unsigned char)*c < ' ' || (unsigned char)*c > '~')
            *c = '?';
    bool is_nul = json_error_code(&error) == json_error_null_character;
    return problem_set(problem, -EBADMSG, NULL, "line %d, column %d: %s%s", error.line,
                       error.column > 0 ? error.column : 1,
                       is_nul ? "text cannot hold \\u0000" : error.text, hint);
}

int config_read_text(json_t **out, struct span text, struct problem *problem)
{
    const char *encoding = wide_encoding_of(text);

    if (!text.len)
        return problem_set(problem, -EBADMSG, NULL, "line 1, column 1: it is empty");

    char *room = malloc(encoding ? 2 * text.len : text.len);
    if (!room)
        return problem_no_memory(problem);
    int error = encoding ? convert_to_utf8(&text, room, encoding, problem) : 0;
    if (!error)
        error = parse_strict(out, (struct span){room, make_strict(room, text)}, problem);
    free(room);
    return error;
}

/* Reads to the end, since a pipe has no size. The caller frees *bytes, also on failure. */
static int read_whole(FILE *file, char **bytes, size_t *length)
{
    while (!feof(file)) {
        size_t step = *length + READ_STEP; /* doubles, so that growing copies little */
        char *grown = realloc(*bytes, *length + step);

        if (!grown)
            return -ENOMEM;
        *bytes = grown;
        *length += fread(grown + *length, 1, step, file);
        if (ferror(file))
            return -errno;
        if (*length > CONFIG_FILE_SIZE_MAX)
            return -EFBIG;
    }
    return 0;
}

int config_read_file(json_t **out, const char *path, struct problem *problem)
{
    FILE *file = fopen(path, "re");
    char *bytes = NULL;
    size_t length = 0;
    int error = file ? read_whole(file, &bytes, &length) : -errno;

    if (error == -EFBIG)
        problem_set(problem, error, NULL, "it is larger than %u MiB", CONFIG_FILE_SIZE_MAX >> 20);
    else if (error)
        problem_set(problem, error, NULL, "cannot read it: %s", strerror(-error));
    else
        error = config_read_text(out, (struct span){bytes, length}, problem);
    if (file)
        fclose(file);
    free(bytes);
    return error;
}
