/* select.h: the state of the applet. */
#pragma once

#include "condition.h"
#include "reader.h"

#define MOST_CONDITIONS 32
#define BYTE_ORDER_MARK "\xef\xbb\xbf"
#define SEPARATORS ",;\t|"
#define STRAY_QUOTE "has a quote that is never closed; if that is a stray quote, give quotes=line"

struct select {
    struct condition conditions[MOST_CONDITIONS];
    size_t condition_count;
    struct format format;
    bool has_skip;
    uint64_t lines_to_skip;
    enum {
        FOOTERS_UNKNOWN,
        FOOTERS_DROP,
        FOOTERS_KEEP
    } footers;

    bool has_header;
    uint64_t data_line;         /* the first beneath the header */
    size_t width, chosen_count; /* none are chosen if all are kept */
    uint16_t chosen[MOST_COLUMNS];
    bool has_numbers[MOST_COLUMNS]; /* or dates, in most of the first rows */
    bool is_name_hash[UINT16_MAX + 1];
    struct row header;
    char header_text[TEXT_BYTES];

    struct row row, other_row;
    struct reader reader, surveyor;
    char scratch[2 * TEXT_BYTES]; /* for a field with each quote doubled */
    char other_scratch[TEXT_BYTES];
};

/* arguments.c */
int arguments_read(struct viola_stream *stream);

/* header.c: finds the header, the separator and the columns that the arguments name. It leaves the
 * reader behind the header. Empty input has no header, and is no error. */
int header_read(struct viola_stream *stream, struct select *select);

/* Starts a reader anew at the first row beneath the header. */
int header_pass(struct viola_stream *stream, const struct select *select, struct reader *reader);

/* survey.c: judges the current row's cell by what the rest of its column shows. */
int survey_column(struct viola_stream *stream, struct select *select, struct condition *condition,
                  enum verdict *verdict);

/* footer.c: whether the current row belongs to the table. */
enum role {
    ROLE_DATA,
    ROLE_OTHER,
    ROLE_UNCLEAR,
    ROLE_NEEDS_NEXT_ROWS, /* which the reader has not read yet */
};

enum role role_of_row(struct select *select);

/* later_header.c: whether the current row is the header of a file that was appended. */
enum later_header {
    HEADER_NONE,
    HEADER_SAME,
    HEADER_DIFFERENT,
};

void later_header_prepare(struct select *select);
bool later_header_repeats(struct select *select, const struct row *row);
enum later_header later_header_check(struct select *select);

/* A hash of a field's length and first two bytes, whatever their case. */
static inline uint16_t field_hash(const char *start, size_t length)
{
    uint16_t bytes;

    memcpy(&bytes, start, sizeof(bytes));
    return (uint16_t)((bytes | 0x2020) + 4099 * length);
}

/* A quick test of the first two fields, which spares most rows that check. */
static inline bool may_be_header(const struct select *select)
{
    const struct row *row = &select->row;
    const char *second = row->ends[0] + 1;

    if (select->is_name_hash[field_hash(row->start, (size_t)(row->ends[0] - row->start))])
        return true;
    if (row->count == 1)
        return select->width > 1;
    return select->is_name_hash[field_hash(second, (size_t)(row->ends[1] - second))];
}

/* refusal.c: messages about the current row. */
int refuse_cell(struct viola_stream *stream, struct select *select,
                const struct condition *condition, enum verdict verdict);
int refuse_row(struct viola_stream *stream, const struct row *row, const char *complaint);

/* KEY=VALUE, quoted so that it can be pasted into a config or a shell. */
struct argument {
    char text[200];
};

struct argument argument_for(const char *key, struct text value);
