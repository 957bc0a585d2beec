/* Measures every cell, then prints. Cells are ASCII, but for bars, which come last in a row. */
#include "admin/ctl/table.h"

#include <assert.h>
#include <langinfo.h>
#include <math.h>
#include <stdlib.h>

#include "admin/ctl/terminal.h"

#define BAR_WIDTH 20
#define LIST_ITEMS_MAX 5

struct layout {
    int width;
    double largest;
};

static struct terminal_text format_list(const json_t *items)
{
    char text[TERMINAL_TEXT_MAX] = "";
    size_t count = json_array_size(items);

    for (size_t i = 0; i < count && i <= LIST_ITEMS_MAX; i++) {
        const char *item = i < LIST_ITEMS_MAX ? json_string_value(json_array_get(items, i)) : "...";
        size_t length = strlen(text);

        snprintf(text + length, sizeof(text) - length, "%s%s", i ? ", " : "", item ? item : "-");
    }
    return terminal_escape(span_of(text));
}

static struct terminal_text format_bar(double fraction)
{
    static const char *const partial_blocks[] = {"", "▏", "▎", "▍", "▌", "▋", "▊", "▉"};
    bool has_blocks = strcmp(nl_langinfo(CODESET), "UTF-8") == 0;
    long eighths = lround(fmin(fmax(fraction, 0), 1) * BAR_WIDTH * 8);
    struct terminal_text bar;
    char *to = bar.bytes;

    for (long i = 0; i < eighths / 8; i++)
        to = stpcpy(to, has_blocks ? "█" : "#");
    stpcpy(to, has_blocks ? partial_blocks[eighths % 8] : eighths % 8 >= 4 ? "#" : "");
    return bar;
}

static struct terminal_text format_cell(const struct column *column, const json_t *row,
                                        double largest)
{
    const json_t *value = json_object_get(row, column->field);
    double number = json_number_value(value);
    struct terminal_text cell;

    if (!value || json_is_null(value))
        return terminal_escape(column->kind == CELL_BAR ? SPAN("") : SPAN("-"));
    switch (column->kind) {
    case CELL_TEXT:
        return terminal_field(row, column->field);
    case CELL_LIST:
        return format_list(value);
    case CELL_HEALTH:
        return terminal_escape(json_is_true(value) ? SPAN("up") : SPAN("DOWN"));
    case CELL_FLAG:
        return terminal_escape(json_is_true(value) ? SPAN("yes") : SPAN("-"));
    case CELL_COUNT:
        snprintf(cell.bytes, sizeof(cell.bytes), "%.0f", number);
        return cell;
    case CELL_MILLISECONDS:
        snprintf(cell.bytes, sizeof(cell.bytes), "%.*fms", number < 100, number);
        return cell;
    case CELL_PERCENT:
        snprintf(cell.bytes, sizeof(cell.bytes), number > 0 && number < 0.001 ? "%.4f%%" : "%.2f%%",
                 number * 100);
        return cell;
    case CELL_BAR:
        return format_bar(largest > 0 ? number / largest : 0);
    }
    abort();
}

static struct layout measure(const struct column *column, const json_t *rows)
{
    struct layout layout = {.width = (int)strlen(column->title)};

    for (size_t i = 0; i < json_array_size(rows); i++) {
        const json_t *row = json_array_get(rows, i);
        int width = (int)strlen(format_cell(column, row, 0).bytes);

        if (width > layout.width)
            layout.width = width;
        layout.largest =
            fmax(layout.largest, json_number_value(json_object_get(row, column->field)));
    }
    return layout;
}

/* Prints the titles when `row` is NULL. Padding waits for text, so that no line ends in spaces. */
static void print_row(const struct column *columns, const struct layout *layouts, const json_t *row)
{
    int padding = 0;

    for (size_t i = 0; columns[i].title; i++) {
        struct terminal_text cell = row ? format_cell(&columns[i], row, layouts[i].largest)
                                        : terminal_escape(span_of(columns[i].title));
        int slack = layouts[i].width - (int)strlen(cell.bytes);
        bool is_right_aligned = columns[i].kind == CELL_COUNT ||
                                columns[i].kind == CELL_MILLISECONDS ||
                                columns[i].kind == CELL_PERCENT;

        if (cell.bytes[0]) {
            printf("%*s%s", padding + (is_right_aligned ? slack : 0), "", cell.bytes);
            padding = 0;
        }
        padding += (is_right_aligned ? 0 : slack) + 2;
    }
    putchar('\n');
}

static bool is_in_use(const struct column *column, const json_t *rows)
{
    for (size_t i = 0; i < json_array_size(rows); i++) {
        const json_t *value = json_object_get(json_array_get(rows, i), column->field);

        if (json_is_true(value) || json_number_value(value) > 0)
            return true;
    }
    return false;
}

void table_print(const struct column *all, const json_t *rows)
{
    struct column columns[TABLE_COLUMNS_MAX + 1] = {0};
    struct layout layouts[TABLE_COLUMNS_MAX] = {0};

    for (size_t i = 0; all->title; all++) {
        bool is_optional = all->title[0] == '?';

        if (is_optional && !is_in_use(all, rows))
            continue;
        assert(i < TABLE_COLUMNS_MAX);
        columns[i] = *all;
        columns[i].title += is_optional;
        layouts[i] = measure(&columns[i], rows);
        i++;
    }
    print_row(columns, layouts, NULL);
    for (size_t i = 0; i < json_array_size(rows); i++)
        print_row(columns, layouts, json_array_get(rows, i));
}
