#include <stdio.h>
#include <string.h>
#include <strings.h>

#include "select.h"

#define BYTE_ORDER_MARK "\xef\xbb\xbf"
#define SEPARATORS ",;\t|"

static bool starts_with(const char *text, const char *prefix)
{
    return strncasecmp(text, prefix, strlen(prefix)) == 0;
}

static struct text name_of(struct select *select, size_t column)
{
    return csv_value(csv_field(&select->row, column), select->scratch);
}

/* Returns how many columns have the name. */
static size_t count_matches(struct select *select, struct text wanted, bool ignores_case,
                            size_t *column)
{
    size_t count = 0;

    for (size_t i = 0; i < select->row.count; i++) {
        struct text name = name_of(select, i);

        if (name.length == wanted.length &&
            (ignores_case ? strncasecmp : strncmp)(name.start, wanted.start, name.length) == 0 &&
            !count++)
            *column = i;
    }
    return count;
}

static int find_column(struct viola_stream *stream, struct select *select, struct text wanted,
                       size_t *column)
{
    size_t count = count_matches(select, wanted, false, column);
    char names[300] = "";

    count = count ? count : count_matches(select, wanted, true, column);
    if (count == 1)
        return 0;
    if (count)
        return viola_refuse(stream, "%zu columns are named '%.*s'", count, (int)wanted.length,
                            wanted.start);
    for (size_t i = 0, used = 0; i < select->row.count && used < sizeof(names); i++) {
        struct text name = name_of(select, i);

        used += (size_t)snprintf(names + used, sizeof(names) - used, "%s'%.*s'", i ? ", " : "",
                                 (int)name.length, name.start);
    }
    return viola_refuse(stream,
                        "there is no column '%.*s'; the header has %s; if that is not the header, "
                        "give skip=LINES",
                        (int)viola_min(wanted.length, 100), wanted.start, names);
}

static int find_columns(struct viola_stream *stream, struct select *select)
{
    const char *list = viola_argument(stream, "columns", 0);
    int err = 0;

    for (size_t i = 0; !err && i < select->condition_count; i++)
        err =
            find_column(stream, select, select->conditions[i].name, &select->conditions[i].column);
    for (select->chosen_count = 0; !err && list && select->chosen_count < MOST_COLUMNS;) {
        struct text name = {list + strspn(list, " ")};
        size_t column = 0;

        name.length = strcspn(name.start, ",");
        list = name.start[name.length] ? name.start + name.length + 1 : NULL;
        while (name.length && name.start[name.length - 1] == ' ')
            name.length--;
        err = find_column(stream, select, name, &column);
        select->chosen[select->chosen_count++] = (uint16_t)column;
    }
    return err;
}

static bool is_blank(struct select *select)
{
    for (size_t i = 0; i < select->row.count; i++)
        if (name_of(select, i).length)
            return false;
    return true;
}

/* Returns its number of columns, or zero if there is no row. */
static size_t split(struct select *select, char *text, size_t length, char separator)
{
    struct scanner scanner;

    csv_begin(&scanner, text, length, separator);
    while (csv_next_row(&scanner, &select->row))
        if (!is_blank(select))
            return select->row.count;
    return 0;
}

/* One under which the arguments make sense, and else the one that gives the most columns. */
static char guess_separator(struct viola_stream *stream, struct select *select, char *text,
                            size_t length)
{
    size_t best_score = 0;
    char best = ',';

    for (const char *each = SEPARATORS; *each; each++) {
        size_t score = split(select, text, length, *each);

        if (score > 1 && find_columns(stream, select) == 0)
            score += MOST_COLUMNS + 1;
        if (score > best_score) {
            best_score = score;
            best = *each;
        }
    }
    viola_refuse(stream, "%s", "");
    return best;
}

static char *next_line(char *at)
{
    at += strcspn(at, "\r\n");
    return at + (starts_with(at, "\r\n") ? 2 : *at != '\0');
}

int header_read(struct viola_stream *stream, struct select *select)
{
    char *at = select->text;

    viola_input_seek(stream, 0);

    ssize_t count = viola_input_copy(stream, at, READ_BYTES);
    if (count == READ_BYTES && !split(select, at, READ_BYTES, ',')) {
        ssize_t more = viola_input_copy(stream, at + count, LONGEST_ROW);

        count = more < 0 ? more : count + more;
    }
    if (count < 0)
        return (int)count;

    char *end = at + count;
    if (count != READ_BYTES && count != READ_BYTES + LONGEST_ROW)
        *end++ = '\n';
    *end = '\0';
    if (starts_with(at, "\xff\xfe") || starts_with(at, "\xfe\xff"))
        return viola_refuse(stream, "the input is UTF-16; save it as UTF-8");
    if (strlen(at) < viola_min((uint64_t)count, 16))
        return viola_refuse(stream, "the input is not text in UTF-8; does it need 'decompress'?");
    while (starts_with(at, BYTE_ORDER_MARK))
        at += strlen(BYTE_ORDER_MARK);
    /* Excel's way to name the separator. */
    if (starts_with(at, "sep=") && at[4] && strchr(SEPARATORS, at[4])) {
        if (!select->separator)
            select->separator = at[4];
        at = next_line(at);
    }
    for (uint64_t i = 0; i < select->lines_to_skip && *at; i++)
        at = next_line(at);
    if (!select->separator)
        select->separator = guess_separator(stream, select, at, (size_t)(end - at));
    select->width = split(select, at, (size_t)(end - at), select->separator);
    if (!select->width)
        return viola_refuse(stream, "the input has no header, or one over the limit of 1 MiB");
    if (select->width > MOST_COLUMNS)
        return viola_refuse(stream, "the header is over the limit of %d columns", MOST_COLUMNS);
    select->header_offset = (uint64_t)(select->row.start - select->text);

    int err = find_columns(stream, select);
    select->has_header = !err;
    return err;
}
