/* header.c: the header among the first rows, its separator, and the columns that arguments name. */
#include <stdio.h>
#include <stdlib.h>
#include <strings.h>

#include "select.h"

#define SAMPLED_ROWS 100

/* A row that may be the header. */
struct candidate {
    const char *start;
    uint64_t line;
    size_t count, filled;
    uint64_t cells; /* a bit for the hash of each */
    bool has_names; /* all that the arguments use */
    bool has_number, follows_gap, is_comment;
};

struct choice {
    struct candidate header;
    char separator;
    uint64_t score;
};

static struct text name_of(struct select *select, size_t column)
{
    return csv_value(&select->row, column, select->scratch);
}

/* Returns how many columns have the name, and gives the one that is `nth` among them, from 1. */
static size_t count_matches(struct select *select, struct text wanted, size_t nth, size_t *column)
{
    char buffers[2][NORMAL_BYTES];
    size_t count = 0;

    wanted = text_normalize(wanted, true, buffers[0]);
    for (int ignores_case = 0; !count && ignores_case < 2; ignores_case++) {
        for (size_t i = 0; i < select->row.count; i++) {
            struct text name = name_of(select, i);

            if (name.length != wanted.length && name.length <= NORMAL_BYTES &&
                (memchr(name.start, 0xcc, name.length) || (name.length && *name.start & 0x80)))
                name = text_normalize(name, true, buffers[1]);
            if ((ignores_case ? text_matches : text_equals)(name, wanted) && ++count == nth)
                *column = i;
        }
    }
    return count;
}

/* Returns how many columns the name could mean. NAME[2] means the second that is called NAME. */
static size_t find_column(struct select *select, struct text wanted, size_t *column)
{
    size_t count = count_matches(select, wanted, 1, column);
    const char *bracket = memrchr(wanted.start, '[', wanted.length);

    if (count || !bracket)
        return count;

    char *end;
    size_t nth = strtoul(bracket + 1, &end, 10);
    struct text name = {wanted.start, (size_t)(bracket - wanted.start)};
    return nth && *end == ']' && end + 1 == wanted.start + wanted.length &&
           count_matches(select, name, nth, column) >= nth;
}

/* Looks for the named columns in the current row. Returns zero if one is missing, and else how many
 * columns the first unclear name could mean, or one. `culprit` is that name. */
static size_t find_columns(struct viola_stream *stream, struct select *select, struct text *culprit)
{
    const char *list = viola_argument(stream, "columns", 0);
    size_t result = 1;

    select->chosen_count = 0;
    for (size_t i = 0;
         result && (i < select->condition_count || (list && select->chosen_count < MOST_COLUMNS));
         i++) {
        bool is_compared = i < select->condition_count;
        struct text name = is_compared ? select->conditions[i].name
                                       : trim_spaces((struct text){list, strcspn(list, ",")});
        size_t column = 0, count = find_column(select, name, &column);

        if (is_compared) {
            select->conditions[i].column = column;
        } else {
            select->chosen[select->chosen_count++] = (uint16_t)column;
            list = strchr(list, ',') ? strchr(list, ',') + 1 : NULL;
        }
        if (!count || (count > 1 && result == 1)) {
            result = count;
            *culprit = name;
        }
    }
    return result;
}

static int check_columns(struct viola_stream *stream, struct select *select)
{
    struct text wanted = {""};
    size_t count = find_columns(stream, select, &wanted);
    char names[300] = "";

    if (count == 1)
        return 0;
    if (count)
        return viola_refuse(stream,
                            "%zu columns are named '%.*s' in line %llu; write %.*s[1] or "
                            "%.*s[2] to choose one",
                            count, SHOWN(wanted), (unsigned long long)select->row.line,
                            SHOWN(wanted), SHOWN(wanted));
    for (size_t i = 0, used = 0; i < select->row.count && used + 90 < sizeof(names); i++) {
        struct text name = name_of(select, i);

        used += (size_t)snprintf(names + used, sizeof(names) - used, "%s'%.*s'", i ? ", " : "",
                                 SHOWN(name));
    }
    return viola_refuse(stream,
                        "there is no column '%.*s'; the header has %s; if line %llu is not the "
                        "header, give 'skip' the number of lines above the header",
                        SHOWN(wanted), names, (unsigned long long)select->row.line);
}

static uint64_t bit_for(struct text name)
{
    unsigned hash = 0;

    for (size_t i = 0; i < name.length; i++)
        hash = 31 * hash + (uint8_t)(name.start[i] | ' ');
    return name.length ? 1ull << hash % 64 : 0;
}

static size_t sample_rows(struct viola_stream *stream, struct select *select,
                          struct candidate rows[SAMPLED_ROWS])
{
    struct scanner scanner = select->reader.scanner;
    const struct row *row = &select->row;
    size_t count = 0;

    while (count < SAMPLED_ROWS && csv_next_row(&scanner, &select->row)) {
        struct candidate *each = &rows[count];

        *each = (struct candidate){row->start, row->line, row->count,
                                   csv_count_filled(row, 0, select->scratch)};
        if (!each->filled)
            continue;
        each->has_names = find_columns(stream, select, &(struct text){0});
        each->follows_gap = count && row->line > each[-1].line + 1;
        each->is_comment = *row->start == '#' && row->start[1] == ' ';
        for (size_t i = 0; !each->has_number && i < row->count; i++)
            each->has_number = is_number_or_date(name_of(select, i));
        for (size_t i = 0; each->has_names && i < row->count; i++)
            each->cells |= bit_for(name_of(select, i));
        count++;
    }
    return count;
}

/* Whether the rows above the one at `index` are a title, and not the top of the same table. */
static bool starts_table(const struct candidate *rows, size_t count, size_t index, bool is_named)
{
    const struct candidate *row = &rows[index];
    bool heads_numbers = !row->has_number && index + 1 < count && row[1].has_number;
    size_t widest = 0;

    for (size_t i = 0; i < index; i++)
        widest = viola_max(widest, rows[i].is_comment ? 0 : rows[i].filled);
    if (is_named)
        return row->filled > widest || row->follows_gap || heads_numbers;
    return row->filled > widest && !row->has_number &&
           (row->follows_gap || heads_numbers || !widest) &&
           (widest <= 1 || row->follows_gap || rows[0].count == row->count);
}

/* Whether `first` has rows of its own, so that `later` belongs to a file that was appended. */
static bool heads_earlier_table(const struct candidate *first, const struct candidate *later)
{
    return first->filled > 1 && !first->is_comment && later > first + 1 &&
           first[1].count == first->count &&
           ((first->filled == first->count && !later->follows_gap) ||
            !(first->cells & ~later->cells));
}

/* The header is the first row with the named columns, unless a wider one beneath has them too. */
static const struct candidate *choose_row(const struct candidate *rows, size_t count, bool is_named)
{
    const struct candidate *best = NULL;

    for (size_t i = 0; i < count; i++)
        if ((rows[i].has_names || !is_named) &&
            (!best || rows[i].filled > best->filled || (best->is_comment && !is_named)) &&
            !(is_named && best && heads_earlier_table(best, &rows[i])) &&
            (!i || starts_table(rows, count, i, is_named)))
            best = &rows[i];
    return best;
}

/* A separator scores for showing the named columns, then for even rows, then for many columns. */
static struct choice try_separator(struct viola_stream *stream, struct select *select,
                                   char separator)
{
    struct reader *reader = &select->reader;
    struct candidate rows[SAMPLED_ROWS] = {0};
    bool is_named = select->condition_count || viola_argument(stream, "columns", 0);

    reader->dialect.separator = separator;
    reader_rescan(reader, reader->scanner.row, reader->scanner.line);

    size_t count = sample_rows(stream, select, rows), even = 0;
    if (!count)
        return (struct choice){0};

    const struct candidate *header = select->has_skip ? rows : choose_row(rows, count, is_named);
    header = header ? header : choose_row(rows, count, false);
    for (size_t i = 0; i < count; i++)
        even += header->count > 1 && rows[i].count == header->count;
    return (struct choice){*header, separator,
                           (uint64_t)header->has_names << 40 | even << 20 | header->count};
}

/* Moves the scanner to the start of this line, or to the end of the input. */
static int pass_lines(struct viola_stream *stream, struct reader *reader, uint64_t wanted)
{
    for (;;) {
        const char *start = reader->scanner.row;
        uint64_t line = reader->scanner.line;

        for (const char *at = start; line < wanted && at < reader->scanner.end; at++) {
            if (*at == '\n' || (*at == '\r' && at[1] != '\n')) {
                line++;
                start = at + 1;
            }
        }
        reader_rescan(reader, start, line);
        if (line >= wanted || reader->is_at_end)
            return 0;

        int err = reader_fill(stream, reader);
        if (err)
            return err;
    }
}

int header_pass(struct viola_stream *stream, const struct select *select, struct reader *reader)
{
    reader_seek(reader, 0, 1);

    int err = reader_fill(stream, reader);
    return err ? err : pass_lines(stream, reader, select->data_line);
}

/* Passes a byte-order mark, Excel's line that names the separator, and the lines to skip. */
static int pass_preamble(struct viola_stream *stream, struct select *select, char *separator)
{
    struct reader *reader = &select->reader;
    const char *at = reader->text;

    while (strncmp(at, BYTE_ORDER_MARK, strlen(BYTE_ORDER_MARK)) == 0)
        at += strlen(BYTE_ORDER_MARK);
    reader_rescan(reader, at, 1);
    at += *at == '"';

    bool names_separator = strncasecmp(at, "sep=", 4) == 0 && at[4] && strchr(SEPARATORS, at[4]);
    if (names_separator && !*separator)
        *separator = at[4];
    return pass_lines(stream, reader,
                      1 + names_separator + viola_min(select->lines_to_skip, INT64_MAX));
}

static void note_numbers(struct select *select)
{
    struct scanner scanner = select->reader.scanner;
    int8_t votes[MOST_COLUMNS] = {0};

    for (int count = 0; count < SAMPLED_ROWS && csv_next_row(&scanner, &select->row); count++) {
        for (size_t i = 0; i < viola_min(select->width, select->row.count); i++) {
            struct text cell = name_of(select, i);

            if (!is_missing(&select->format, cell))
                votes[i] = (int8_t)(votes[i] + (is_number_or_date(cell) ? 1 : -1));
        }
    }
    for (size_t i = 0; i < select->width; i++)
        select->has_numbers[i] = votes[i] > 0;
}

static bool has_two_digit_cells(struct select *select, size_t column)
{
    struct scanner scanner = select->reader.scanner;
    size_t found = 0;

    for (int count = 0; count < SAMPLED_ROWS && csv_next_row(&scanner, &select->row); count++) {
        struct text cell = name_of(select, column);

        if (!cell.length || !is_digit(*cell.start))
            continue;
        if (cell.length != 2)
            return false;
        found++;
    }
    return found;
}

/* Keeps a copy of the current row, with which later rows are compared. */
static void keep_header(struct select *select)
{
    const struct row *row = &select->row;
    size_t length = (size_t)(row->ends[row->count - 1] - row->start);
    struct scanner scanner;

    memcpy(select->header_text, row->start, length);
    select->header_text[length] = '\n';
    csv_begin(&scanner, select->header_text, length + 1, select->reader.dialect, row->line);
    csv_next_row(&scanner, &select->header);
    select->width = row->count;
    select->data_line = scanner.line;
}

int header_read(struct viola_stream *stream, struct select *select)
{
    struct reader *reader = &select->reader;
    char given[2] = {reader->dialect.separator};
    struct choice best = {0};

    reader_seek(reader, 0, 1);

    int err = reader_fill(stream, reader);
    err = err ? err : pass_preamble(stream, select, given);
    while (!err) {
        for (const char *each = *given ? given : SEPARATORS; *each; each++) {
            struct choice choice = try_separator(stream, select, *each);

            best = choice.score > best.score ? choice : best;
        }
        reader->dialect.separator = *given;
        if (best.score || reader->is_at_end)
            break;
        err = reader_fill(stream, reader);
    }
    if (err || !reader->offset)
        return err;
    if (!best.score)
        return viola_refuse(stream, "the input has no header, or one with a quote that is never "
                                    "closed; for a stray quote, give quotes=line");
    if (best.header.count > MOST_COLUMNS)
        return viola_refuse(stream, "the header is over the limit of %d columns", MOST_COLUMNS);
    reader->dialect.separator = best.separator;
    reader_rescan(reader, best.header.start, best.header.line);
    csv_next_row(&reader->scanner, &select->row);
    if (select->row.has_stray_quote)
        return refuse_row(stream, &select->row, STRAY_QUOTE);
    err = check_columns(stream, select);
    keep_header(select);
    note_numbers(select);
    later_header_prepare(select);
    for (size_t i = 0; i < select->condition_count; i++)
        select->conditions[i].has_two_digit_cells =
            has_two_digit_cells(select, select->conditions[i].column);
    select->has_header = !err;
    return err;
}
