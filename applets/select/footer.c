/* footer.c: rows that are not data: empty ones, units, totals and notes. */
#include "select.h"

#define ROWS_AHEAD 20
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

/* Such a row follows the header, and has words only in the columns of numbers. */
static bool has_units(struct select *select)
{
    for (size_t i = 0; i < select->width; i++) {
        struct text cell = cell_at(select, i);

        if (cell.length && (!select->has_numbers[i] || is_number_or_date(cell) ||
                            cell.length > 12 || text_is_among(cell, "unknown|missing|tbd|?") ||
                            (is_missing(&select->format, cell) && *cell.start != '-')))
            return false;
    }
    return select->width > 1;
}

/* Whether the cells behind this column have numbers, and no text. */
static bool has_only_numbers_after(struct select *select, size_t column)
{
    bool has_number = false;
    struct number number;

    while (++column < select->row.count) {
        struct text cell = cell_at(select, column);

        if (number_read(cell, &number))
            has_number = true;
        else if (!is_missing(&select->format, cell))
            return false;
    }
    return has_number;
}

static bool is_total(struct text label)
{
    label.length -= label.start[label.length - 1] == ':';
    return text_is_among(label, TOTALS);
}

/* "Total sales", or a word of any language in a column of numbers, in a row with gaps. */
static bool may_label_total(struct select *select, size_t column)
{
    if (csv_count_filled(&select->row, 0, select->scratch) >= select->width)
        return false;

    struct text label = cell_at(select, column);
    const char *space = memchr(label.start, ' ', label.length);

    if (space && is_total((struct text){label.start, (size_t)(space - label.start)}))
        return true;
    return select->has_numbers[column] && !has_byte(label, '0', '9') &&
           !is_missing(&select->format, label);
}

/* ROLE_DATA if the table goes on directly beneath this row and any like it, and else ROLE_OTHER. */
static enum role role_of_next_rows(struct select *select)
{
    struct scanner scanner = select->reader.scanner;
    struct row *next = &select->other_row;

    for (int count = 0; count < ROWS_AHEAD; count++) {
        uint64_t line = scanner.line;

        if (!csv_next_row(&scanner, next))
            return select->reader.is_at_end ? ROLE_OTHER : ROLE_NEEDS_NEXT_ROWS;

        size_t filled = csv_count_filled(next, 0, select->other_scratch);
        if (next->line > line || !filled)
            break;
        if (filled > 1)
            return next->count >= select->width && !later_header_repeats(select, next) ? ROLE_DATA
                                                                                       : ROLE_OTHER;
    }
    return ROLE_OTHER;
}

/* Text that stands alone at the start of its row may be a note. Amid the data it is less likely
 * one. */
static enum role role_of_lone_text(struct select *select, struct text text)
{
    bool is_short = select->row.count < select->width;
    bool has_space = memchr(text.start, ' ', text.length);
    bool is_marked = is_short && strchr("#`(-=", *text.start) &&
                     (has_space || !is_digit(text.start[text.length - 1]));
    bool is_misplaced = select->has_numbers[0] && (has_space || is_short);
    bool is_phrase = has_space && (is_short || memchr(text.start, ':', text.length));

    if (!(is_marked || is_misplaced || is_phrase) || is_number_or_date(text) ||
        is_missing(&select->format, text))
        return ROLE_DATA;
    if (is_marked && strncmp(text.start, "# ", 2) == 0)
        return ROLE_OTHER;

    enum role next = role_of_next_rows(select);
    if (next == ROLE_NEEDS_NEXT_ROWS)
        return next;
    if (next == ROLE_DATA)
        return is_marked || is_misplaced ? ROLE_UNCLEAR : ROLE_DATA;
    return is_marked || (is_misplaced && has_space) ? ROLE_OTHER : ROLE_UNCLEAR;
}

/* Database shells and Markdown draw a line beneath the header. */
static bool is_rule(const struct row *row)
{
    size_t length = (size_t)(row->ends[row->count - 1] - row->start);

    return strspn(row->start, "-=+: " SEPARATORS) >= length && memmem(row->start, length, "--", 2);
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
    if (select->footers == FOOTERS_KEEP)
        return ROLE_DATA;
    if (row->line == select->data_line && (is_rule(row) || has_units(select)))
        return ROLE_OTHER;

    /* "Total" may be a name, but not in a column of numbers. */
    bool has_sums = has_only_numbers_after(select, column);
    if (has_sums && is_total(cell_at(select, column)))
        role = select->has_numbers[column] ? ROLE_OTHER : ROLE_UNCLEAR;
    else if (has_sums && may_label_total(select, column))
        role = ROLE_UNCLEAR;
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

    if (row->count < 2 || (uint8_t)*first <= '"' || first == row->ends[0] || *first == '\xef' ||
        may_be_total(first) || row->line == select->data_line)
        return examine_row(select);

    struct text second = csv_field(row, 1);
    bool has_second = second.length > 2 || (second.length && *second.start > '"');
    return has_second ? ROLE_DATA : examine_row(select);
}
