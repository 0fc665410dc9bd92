/* footer.c: rows that are not data: empty ones, repeated headers, units, totals and notes. */
#include "select.h"

#define TOTALS "total|totals|totaal|totale|grand total|subtotal|sub-total|sum|summe|summa|gesamt"

/* A quick look at the first three letters of those words. */
static inline bool may_be_total(const char *at)
{
    char start[] = {(char)(at[0] | ' '), (char)(at[1] | ' '), (char)(at[2] | ' ')};

    return !memcmp(start, "tot", 3) || !memcmp(start, "su", 2) || !memcmp(start, "gra", 3) ||
           !memcmp(start, "ges", 3);
}

static struct text cell_at(struct select *select, size_t column)
{
    return csv_value(&select->row, column, select->scratch);
}

static bool repeats_header(struct select *select)
{
    for (size_t i = 0; i < select->width; i++)
        if (!text_matches(cell_at(select, i), csv_value(&select->header, i, select->other_scratch)))
            return false;
    return select->width > 1 || select->has_numbers[0];
}

/* Such a row follows the header, and has words only in the columns of numbers. */
static bool has_units(struct select *select)
{
    for (size_t i = 0; i < select->width; i++) {
        struct text cell = cell_at(select, i);

        if (cell.length &&
            (!select->has_numbers[i] || is_number_or_date(cell) || cell.length > 12 ||
             (is_missing(&select->format, cell) && *cell.start != '-')))
            return false;
    }
    return select->width > 1;
}

static bool is_total(struct select *select, struct text label, size_t column)
{
    bool has_number = false;
    struct number number;

    label.length -= label.start[label.length - 1] == ':';
    if (!may_be_total(label.start) || !text_is_among(label, TOTALS))
        return false;
    while (++column < select->row.count) {
        struct text cell = cell_at(select, column);

        if (number_read(cell, &number))
            has_number = true;
        else if (!is_missing(&select->format, cell))
            return false;
    }
    return has_number;
}

/* A note is text that stands alone at the start of its row. */
static enum role role_of_lone_text(struct select *select, struct text text)
{
    bool is_short = select->row.count < select->width;
    bool has_space = memchr(text.start, ' ', text.length);

    if (is_number_or_date(text) || is_missing(&select->format, text))
        return ROLE_DATA;
    if (is_short && strchr("#`(-=", *text.start) &&
        (has_space || !is_digit(text.start[text.length - 1])))
        return ROLE_OTHER;
    if (select->has_numbers[0])
        return has_space ? ROLE_OTHER : is_short ? ROLE_UNCLEAR : ROLE_DATA;
    return has_space && (is_short || memchr(text.start, ':', text.length)) ? ROLE_UNCLEAR
                                                                           : ROLE_DATA;
}

__attribute__((noinline)) static enum role examine_row(struct select *select)
{
    const struct row *row = &select->row;
    enum role role = ROLE_DATA;
    size_t column = 0;

    while (column < row->count && !cell_at(select, column).length)
        column++;
    /* Spreadsheets save rows that were once used as separators alone. */
    if (column == row->count)
        return select->width > 1 || !memchr(row->start, '"', csv_field(row, 0).length) ? ROLE_OTHER
                                                                                       : ROLE_DATA;
    if (repeats_header(select))
        return ROLE_OTHER;
    if (select->footers == FOOTERS_KEEP)
        return ROLE_DATA;
    if (row->line == select->data_line && has_units(select))
        return ROLE_OTHER;

    /* "Total" may be a name, but not in a column of numbers. */
    if (is_total(select, cell_at(select, column), column))
        role = select->has_numbers[column] ? ROLE_OTHER : ROLE_UNCLEAR;
    else if (!column && select->width > 1 && !csv_value(row, 1, select->scratch).length &&
             !csv_count_filled(row, 2, select->scratch))
        role = role_of_lone_text(select, cell_at(select, 0));
    return role == ROLE_UNCLEAR && select->footers == FOOTERS_DROP ? ROLE_OTHER : role;
}

/* Most rows are known for data by how their first two cells start. */
enum role role_of_row(struct select *select)
{
    const struct row *row = &select->row;
    const char *first = row->start + (*row->start == '"');
    const char *name = select->header.start + (*select->header.start == '"');

    if (row->count < 2 || (uint8_t)*first <= '"' || first == row->ends[0] || *first == '\xef' ||
        (uint8_t)*name <= '"' || (*first | ' ') == (*name | ' ') || may_be_total(first) ||
        row->line == select->data_line)
        return examine_row(select);

    struct text second = csv_field(row, 1);
    bool has_second = second.length > 2 || (second.length && *second.start > '"');
    return has_second ? ROLE_DATA : examine_row(select);
}
