/*
 * survey.c: looks through a column for a cell that shows how the others are meant.
 *
 * The row that raised the question waits meanwhile, so no row is sent on a guess that the survey
 * could have corrected. What a survey does not reach is checked when the run gets there.
 */
#include "select.h"

/* Reading the input again counts as no progress, and the daemon ends an applet that makes none. */
#define SURVEYED_BYTES (256 * VIOLA_MIB)

struct survey {
    struct condition *condition;
    unsigned ruled_out;
    bool has_commas_elsewhere;
};

static bool is_settled(const struct survey *survey)
{
    return __builtin_popcount(ALL_STYLES & ~survey->ruled_out) <= 1;
}

static void survey_rows(struct select *select, struct scanner *scanner, struct survey *survey)
{
    const struct condition *condition = survey->condition;
    struct row *row = &select->other_row;
    struct number number;

    while (csv_next_row(scanner, row)) {
        if (row->line < select->data_line)
            continue;
        survey->ruled_out |= condition_rules_out(
            condition, &select->format, csv_value(row, condition->column, select->other_scratch));
        for (size_t i = 0; row->line < select->data_line + 100 && i < row->count; i++)
            survey->has_commas_elsewhere |=
                number_read(csv_value(row, i, select->other_scratch), &number) &&
                number.marks == 1u << DECIMAL_COMMA;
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

    unsigned usual = condition_usual_style(condition, cell, select->reader.dialect.separator);
    if (usual && !is_settled(&survey) &&
        !(condition->kind == KIND_NUMBER && survey.has_commas_elsewhere))
        survey.ruled_out |= ALL_STYLES & ~usual;
    condition->evidence.ruled_out = survey.ruled_out;
    *verdict = condition_test(condition, &select->format, cell);
    return err;
}
