/*
 * select.c: rows by comparison, and columns by name.
 *
 * A restart point's word has the number of its line, and above that the evidence of each condition.
 */
#include "select.h"

#include <stdio.h>

#define GATHER_BYTES 4096
#define LINE_BITS 36
#define EVIDENCE_BITS 4
#define RELIED_ON 8u
#define TAKE_AGAIN 1 /* the row, once more of the input has been read */

/* A stray quote would merge rows for whoever reads the output, so its field is quoted properly. */
static struct text mend_quotes(struct select *select, struct text field)
{
    const char *quote = field.start + strspn(field.start, " ");
    char *out = select->scratch;

    if (quote >= field.start + field.length || *quote != '"' ||
        csv_is_closed(quote, select->reader.dialect.separator))
        return field;
    *out++ = '"';
    for (size_t i = 0; i < field.length; i++) {
        *out++ = field.start[i];
        if (field.start[i] == '"')
            *out++ = '"';
    }
    *out++ = '"';
    return (struct text){select->scratch, (size_t)(out - select->scratch)};
}

static int emit_row(struct viola_stream *stream, struct select *select, const struct row *row)
{
    const struct dialect dialect = select->reader.dialect;
    size_t count = select->chosen_count ? select->chosen_count : select->width, used = 0;
    char gathered[GATHER_BYTES];
    int err = 0;

    if (!select->chosen_count && row->count == count && dialect.quoting != QUOTES_LINE) {
        const char *end = row->ends[count - 1];

        err = viola_output(stream, row->start, (size_t)(end - row->start) + (*end == '\n'));
        return err || *end == '\n' ? err : viola_output(stream, "\n", 1);
    }
    for (size_t i = 0; !err && i < count; i++) {
        struct text field = csv_field(row, select->chosen_count ? select->chosen[i] : i);

        if (dialect.quoting == QUOTES_LINE)
            field = mend_quotes(select, field);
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
        gathered[used++] = (char)(i + 1 < count ? dialect.separator : '\n');
    }
    return err ? err : viola_output(stream, gathered, used);
}

static int check_shape(struct viola_stream *stream, struct select *select)
{
    const struct row *row = &select->row;
    const struct dialect *dialect = &select->reader.dialect;
    char complaint[200];

    if (row->has_stray_quote)
        return refuse_row(stream, row, STRAY_QUOTE);
    if (row->spans_lines && dialect->quoting == QUOTES_CHECKED &&
        csv_may_be_merged(row, select->width, dialect->separator))
        return refuse_row(stream, row,
                          "has a quoted field that looks like several rows; give quotes=line if "
                          "they are rows, or quotes=multiline if it is one field");
    if (!csv_count_filled(row, select->width, select->scratch))
        return 0;
    snprintf(complaint, sizeof(complaint), "has %zu fields, and the header only %zu; %s",
             row->count, select->width,
             select->width == 1 && dialect->separator == ','
                 ? "if the file has one column, give separator=tab"
                 : "put a field that has the separator in quotes");
    return refuse_row(stream, row, complaint);
}

static enum verdict test_cell(struct select *select, struct condition *condition)
{
    return condition_test(condition, &select->format,
                          csv_value(&select->row, condition->column, select->scratch));
}

/* A doubt about a cell matters only in a row of data that no other condition drops. */
static int take_doubtful_row(struct viola_stream *stream, struct select *select)
{
    const struct condition *culprit = NULL;
    enum verdict reason = PASSES;

    for (size_t i = 0; i < select->condition_count; i++) {
        struct condition *condition = &select->conditions[i];
        enum verdict verdict = test_cell(select, condition);
        int err = verdict == UNKNOWN_STYLE ? survey_column(stream, select, condition, &verdict) : 0;

        if (err || verdict == FAILS)
            return err;
        if (verdict != PASSES && !culprit) {
            culprit = condition;
            reason = verdict;
        }
    }
    return culprit ? refuse_cell(stream, select, culprit, reason)
                   : emit_row(stream, select, &select->row);
}

static int take_row(struct viola_stream *stream, struct select *select)
{
    const struct row *row = &select->row;
    bool is_dropped = false, has_doubt = false;
    enum later_header header = may_be_header(select) ? later_header_check(select) : HEADER_NONE;

    if (header == HEADER_SAME)
        return 0;
    if (header == HEADER_DIFFERENT)
        return refuse_row(
            stream, row,
            "looks like the header of another file, whose columns differ from those above; "
            "keep the files apart, or give footers=keep if it is data");
    if (row->count > select->width || row->spans_lines || row->has_stray_quote) {
        int err = check_shape(stream, select);

        if (err)
            return err;
    }
    for (size_t i = 0; i < select->condition_count; i++) {
        struct condition *condition = &select->conditions[i];

        /* A dropped row can still contradict the style by which other rows were judged. */
        if (is_dropped && !condition->evidence.is_relied_on)
            continue;

        enum verdict verdict = test_cell(select, condition);
        if (verdict == MIXED_STYLES && condition->evidence.is_relied_on)
            return refuse_cell(stream, select, condition, verdict);
        is_dropped |= verdict == FAILS;
        has_doubt |= verdict != PASSES;
    }
    if (is_dropped)
        return 0;

    enum role role = role_of_row(select);
    if (role == ROLE_NEEDS_NEXT_ROWS)
        return TAKE_AGAIN;
    if (role == ROLE_UNCLEAR)
        return refuse_row(stream, row,
                          "may be a total or a note, and not data; give footers=drop or "
                          "footers=keep");
    if (role == ROLE_OTHER)
        return 0;
    return has_doubt ? take_doubtful_row(stream, select) : emit_row(stream, select, row);
}

static bool gathers_evidence(const struct condition *condition)
{
    return condition->kind == KIND_NUMBER || condition->kind == KIND_DATE || condition->needs_text;
}

/* There is no point if the word has no room for the evidence. */
static void offer_point(struct viola_stream *stream, const struct select *select)
{
    uint64_t word = select->reader.scanner.line, offset;
    unsigned shift = LINE_BITS;

    if (word >> LINE_BITS || !reader_tell(&select->reader, &offset))
        return;
    for (size_t i = 0; i < select->condition_count; i++) {
        const struct evidence *evidence = &select->conditions[i].evidence;
        uint64_t bits = evidence->ruled_out | (evidence->is_relied_on ? RELIED_ON : 0);

        if (bits && shift >= 64)
            return;
        word |= bits ? bits << shift : 0;
        shift += gathers_evidence(&select->conditions[i]) ? EVIDENCE_BITS : 0;
    }
    viola_restart_point(stream, offset, word);
}

static void restore_evidence(struct select *select, uint64_t word)
{
    word >>= LINE_BITS;
    for (size_t i = 0; i < select->condition_count; i++) {
        if (gathers_evidence(&select->conditions[i])) {
            select->conditions[i].evidence = (struct evidence){word & ALL_STYLES, word & RELIED_ON};
            word >>= EVIDENCE_BITS;
        }
    }
}

static int start(struct viola_stream *stream, struct select *select, const struct viola_point *from)
{
    int err = !select->has_header ? header_read(stream, select)
              : !from->word       ? header_pass(stream, select, &select->reader)
                                  : 0;

    restore_evidence(select, from->word);
    if (err || !select->has_header)
        return err;
    if (!from->word)
        return emit_row(stream, select, &select->header);
    reader_seek(&select->reader, from->input, from->word % (1ull << LINE_BITS));
    return reader_fill(stream, &select->reader);
}

static int run(struct viola_stream *stream, const struct viola_point *from)
{
    struct select *select = viola_applet_state(stream);
    struct reader *reader = &select->reader;
    int err = start(stream, select, from);

    if (!select->has_header)
        return err;
    while (!err) {
        while (!err && csv_next_row(&reader->scanner, &select->row))
            err = take_row(stream, select);
        if (err == TAKE_AGAIN)
            reader_rescan(reader, select->row.start, select->row.line);
        else if (err || reader->is_at_end)
            break;
        offer_point(stream, select);
        err = reader_fill(stream, reader);
    }
    if (err || reader->scanner.row == reader->scanner.end)
        return err;
    select->row.start = reader->scanner.row;
    return refuse_row(stream, &select->row, STRAY_QUOTE);
}

VIOLA_APPLET(.name = "select", .summary = "keeps some rows and columns of a CSV or TSV file",
             .keys = "where... columns separator skip encoding quotes footers decimal dates zone "
                     "first-year missing... text... number...",
             .state_size = sizeof(struct select), .configure = arguments_read, .run = run);
