/* select.c: rows by comparison, and columns by name. A point's word is the number of rows before.
 */
#include "select.h"

#include <stdlib.h>
#include <string.h>
#include <strings.h>

#define GATHER_BYTES 4096

static int configure_format(struct viola_stream *stream, struct select *select)
{
    const char *separator = viola_argument(stream, "separator", 0);
    const char *decimal = viola_argument(stream, "decimal", 0);
    const char *skip = viola_argument(stream, "skip", 0);
    char *end = "";

    if (separator && (strcasecmp(separator, "tab") == 0 || strcmp(separator, "\\t") == 0))
        separator = "\t";
    if (separator && (strlen(separator) != 1 || *separator == '"'))
        return viola_refuse(stream, "the separator is one character, or 'tab'");
    select->separator = (char)(separator ? *separator : 0);
    select->mark = !decimal                            ? DECIMAL_UNKNOWN
                   : strcasecmp(decimal, "comma") == 0 ? DECIMAL_COMMA
                                                       : DECIMAL_POINT;
    if (select->mark == DECIMAL_POINT && strcasecmp(decimal, "point") != 0)
        return viola_refuse(stream, "'decimal' is point or comma, not '%.40s'", decimal);
    select->lines_to_skip = skip ? strtoull(skip, &end, 10) : 0;
    return *end || (skip && *skip == '-') ? viola_refuse(stream, "'skip' is a number of lines") : 0;
}

static int configure(struct viola_stream *stream)
{
    struct select *select = viola_applet_state(stream);

    for (const char *text; (text = viola_argument(stream, "where", select->condition_count));) {
        if (select->condition_count == MOST_CONDITIONS)
            return viola_refuse(stream, "it takes at most %d conditions", MOST_CONDITIONS);
        if (!condition_parse(&select->conditions[select->condition_count++], text))
            return viola_refuse(stream,
                                "'%.80s' is not a condition; write one as in where=total>=100, and "
                                "quote a value that has spaces",
                                text);
    }
    return configure_format(stream, select);
}

static int emit_row(struct viola_stream *stream, const struct select *select)
{
    const struct row *row = &select->row;
    size_t count = select->chosen_count ? select->chosen_count : select->width, used = 0;
    char gathered[GATHER_BYTES];
    int err = 0;

    for (size_t i = 0; !err && i < count; i++) {
        struct text field = csv_field(row, select->chosen_count ? select->chosen[i] : i);

        /* An empty line would not be read as a row. */
        if (count == 1 && !field.length)
            field = (struct text){"\"\"", 2};
        if (used + field.length < sizeof(gathered)) {
            memcpy(gathered + used, field.start, field.length);
            used += field.length;
        } else {
            err = viola_output(stream, gathered, used);
            err = err ? err : viola_output(stream, field.start, field.length);
            used = 0;
        }
        gathered[used++] = (char)(i + 1 < count ? select->separator : '\n');
    }
    return err ? err : viola_output(stream, gathered, used);
}

static bool is_empty_from(struct select *select, size_t column)
{
    for (; column < select->row.count; column++)
        if (csv_value(csv_field(&select->row, column), select->scratch).length)
            return false;
    return true;
}

static int take_row(struct viola_stream *stream, struct select *select, unsigned long long number)
{
    if (select->row.count > select->width && !is_empty_from(select, select->width))
        return viola_refuse(stream, "row %llu has %zu fields, and the header only %zu", number,
                            select->row.count, select->width);
    for (size_t i = 0; number > 1 && i < select->condition_count; i++) {
        const struct condition *condition = &select->conditions[i];
        struct text value = csv_value(csv_field(&select->row, condition->column), select->scratch);
        enum verdict verdict = condition_test(condition, value, select->mark);

        if (verdict == FAILS)
            return 0;
        if (verdict != PASSES)
            return viola_refuse(stream, "row %llu has '%.*s' for '%.*s', which %s", number,
                                (int)viola_min(value.length, 80), value.start,
                                (int)condition->name.length, condition->name.start,
                                verdict == AMBIGUOUS
                                    ? "can be read two ways; give decimal=point or decimal=comma"
                                    : "is not a number");
    }
    /* Spreadsheets save rows that were once used as separators alone. */
    return select->width > 1 && is_empty_from(select, 0) ? 0 : emit_row(stream, select);
}

static int run(struct viola_stream *stream, const struct viola_point *from)
{
    struct select *select = viola_applet_state(stream);
    int err = select->has_header ? 0 : header_read(stream, select);
    unsigned long long rows = from->word;
    size_t held = 0;

    viola_input_seek(stream, rows ? from->input : select->header_offset);
    for (bool is_at_end = false; !err && !is_at_end;) {
        ssize_t count = viola_input_copy(stream, select->text + held, READ_BYTES);
        struct scanner scanner;

        if (count < 0)
            return (int)count;
        held += (size_t)count;
        is_at_end = (size_t)count < READ_BYTES;
        if (is_at_end) {
            /* DOS marked the end of a text so. */
            held -= held && select->text[held - 1] == '\x1a';
            select->text[held++] = '\n';
        }
        csv_begin(&scanner, select->text, held, select->separator);
        while (!err && csv_next_row(&scanner, &select->row))
            err = take_row(stream, select, ++rows);
        held = (size_t)(scanner.end - scanner.row);
        memmove(select->text, scanner.row, held);
        if (!err && (is_at_end ? held : held > LONGEST_ROW))
            err = viola_refuse(stream, "row %llu has a quote that is never closed%s", rows + 1,
                               is_at_end ? "" : ", or is over the limit of 1 MiB");
        if (!err && !is_at_end && rows)
            viola_restart_point(stream, viola_input_offset(stream) - held, rows);
    }
    return err;
}

VIOLA_APPLET(.name = "select", .summary = "keeps some rows and columns of a CSV or TSV file",
             .keys = "where... columns separator decimal skip", .state_size = sizeof(struct select),
             .configure = configure, .run = run);
