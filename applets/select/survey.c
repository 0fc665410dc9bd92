/*
 * survey.c: looks through a column for a cell that shows how the others are meant.
 *
 * The row that raised the question waits meanwhile, so no row is sent on a guess that the survey
 * could have corrected. What a survey does not reach is checked when the run gets there.
 */
#include "readings.h"
#include "select.h"

/* Reading the input again counts as no progress, and the daemon ends an applet that makes none. */
#define SURVEYED_BYTES (256 * VIOLA_MIB)

struct survey {
    struct condition *condition;
    unsigned ruled_out;
    unsigned marks_elsewhere; /* the decimal marks in any column of the first rows */
};

static bool is_settled(const struct survey *survey)
{
    return __builtin_popcount(ALL_STYLES & ~survey->ruled_out) <= 1;
}

/* 1.2 may be a version or a section even in a file with decimal commas, but 0.2 hardly is. */
static unsigned mark_shown_by(struct text cell)
{
    struct number number;

    if (!number_read(cell, &number) || number.marks == (POINT | COMMA))
        return 0;
    return number.marks == COMMA || *cell.start == '0' ? number.marks : 0;
}

/* The style that a cell with two readings has by custom, as a bit, or zero. */
static unsigned usual_style(const struct survey *survey, struct text cell, char separator)
{
    const struct condition *condition = survey->condition;
    struct date date;

    if (condition->kind == KIND_DATE)
        return date_read(cell, &date) && is_day_first_by_custom(&date) ? 1u << DAY_FIRST : 0;
    if (condition->kind != KIND_NUMBER || survey->marks_elsewhere & COMMA ||
        memchr(cell.start, ',', cell.length) ||
        memchr(condition->value.start, ',', condition->value.length))
        return 0;
    /* Where the comma is the decimal mark, files are saved with other separators. */
    return separator == ',' ? POINT : survey->marks_elsewhere;
}

static void survey_rows(struct select *select, struct scanner *scanner, struct survey *survey)
{
    const struct condition *condition = survey->condition;
    struct row *row = &select->other_row;

    while (csv_next_row(scanner, row)) {
        if (row->line < select->data_line)
            continue;
        survey->ruled_out |= condition_rules_out(
            condition, &select->format, csv_value(row, condition->column, select->other_scratch));
        for (size_t i = 0; row->line < select->data_line + 100 && i < row->count; i++)
            survey->marks_elsewhere |= mark_shown_by(csv_value(row, i, select->other_scratch));
    }
}

static int survey_input(struct viola_stream *stream, struct select *select, struct survey *survey)
{
    struct reader *reader = &select->surveyor;

    reader->encoding = select->reader.encoding;
    reader->converter = select->reader.converter;
    reader->dialect = select->reader.dialect;

    int err = header_pass(stream, select, reader);
    while (!err) {
        survey_rows(select, &reader->scanner, survey);
        if (is_settled(survey) || reader->is_at_end || reader->offset >= SURVEYED_BYTES)
            break;
        err = reader_fill(stream, reader);
    }
    return err;
}

int survey_column(struct viola_stream *stream, struct select *select, struct condition *condition,
                  enum verdict *verdict)
{
    struct survey survey = {condition, condition->evidence.ruled_out};
    struct scanner rest = select->reader.scanner;
    struct text cell = csv_value(&select->row, condition->column, select->scratch);
    int err = 0;

    if (viola_input_is_pipe(stream) || select->reader.offset > SURVEYED_BYTES)
        survey_rows(select, &rest, &survey);
    else
        err = survey_input(stream, select, &survey);

    unsigned usual = usual_style(&survey, cell, select->reader.dialect.separator);
    if (usual && !is_settled(&survey))
        survey.ruled_out |= ALL_STYLES & ~usual;
    condition->evidence.ruled_out = survey.ruled_out;
    *verdict = condition_test(condition, &select->format, cell);
    return err;
}
