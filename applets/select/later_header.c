/* later_header.c: files that were joined end to end each bring a header, which may differ. */
#include "select.h"

static struct text name_at(struct select *select, size_t column)
{
    return csv_value(&select->header, column, select->other_scratch);
}

static void note_field(struct select *select, const char *start, size_t length)
{
    select->is_name_hash[field_hash(start, length)] = true;
    /* The hash of one letter takes in the byte behind it. */
    for (const char *next = SEPARATORS "\r\n"; length == 1 && *next; next++)
        select->is_name_hash[field_hash((char[]){*start, *next}, 1)] = true;
}

void later_header_prepare(struct select *select)
{
    for (size_t i = 0; i < select->width; i++) {
        struct text field = csv_field(&select->header, i), name = name_at(select, i);

        if (!name.length)
            continue;
        note_field(select, field.start, field.length);
        note_field(select, name.start, name.length);
        note_field(select, (char[]){'"', *name.start}, name.length + 2);
        note_field(select, (char[]){' ', *name.start}, name.length + 1);
        note_field(select, BYTE_ORDER_MARK, strlen(BYTE_ORDER_MARK) + field.length);
    }
}

bool later_header_repeats(struct select *select, const struct row *row)
{
    for (size_t i = 0; i < select->width; i++)
        if (!text_matches(csv_value(row, i, select->scratch), name_at(select, i)))
            return false;
    return !csv_count_filled(row, select->width, select->scratch);
}

/* Whether most cells are names of columns: all of them, or else one where numbers belong. */
static bool has_names(struct select *select, const struct row *row)
{
    bool is_taken[MOST_COLUMNS], is_among_numbers = false;
    size_t names = 0, others = 0;

    memset(is_taken, 0, select->width);
    for (size_t i = 0; i < row->count && others <= names + 1; i++) {
        struct text cell = csv_value(row, i, select->scratch);
        size_t column = 0;

        if (!cell.length)
            continue;
        while (column < select->width &&
               // NOLINTNEXTLINE(clang-analyzer-core.uninitialized.Branch): memset() cleared it
               (is_taken[column] || !text_matches(cell, name_at(select, column))))
            column++;
        if (column == select->width || is_number_or_date(cell)) {
            /* Most rows of data end the search here. */
            if (!names && others)
                return false;
            others++;
            continue;
        }
        is_taken[column] = true;
        is_among_numbers |= i < select->width && select->has_numbers[i];
        names++;
    }
    return names >= 2 && names > others && (names == select->width || is_among_numbers);
}

/* A header with another separator looks like one field. */
static bool has_names_with_other_separator(struct select *select)
{
    struct text line = csv_field(&select->row, 0);
    char copy[NORMAL_BYTES + 1 + SCAN_BYTES];
    struct scanner scanner;

    if (select->row.count > 1 || line.length > NORMAL_BYTES)
        return false;
    memcpy(copy, line.start, line.length);
    copy[line.length] = '\n';
    for (const char *separator = SEPARATORS; *separator; separator++) {
        csv_begin(&scanner, copy, line.length + 1, (struct dialect){*separator}, 1);
        if (csv_next_row(&scanner, &select->other_row) && has_names(select, &select->other_row))
            return true;
    }
    return false;
}

enum later_header later_header_check(struct select *select)
{
    /* In a list of words, one may well be the name of the list. */
    if (later_header_repeats(select, &select->row))
        return select->width > 1 || select->has_numbers[0] ? HEADER_SAME : HEADER_NONE;
    if (select->footers != FOOTERS_KEEP &&
        (has_names(select, &select->row) || has_names_with_other_separator(select)))
        return HEADER_DIFFERENT;
    return HEADER_NONE;
}
