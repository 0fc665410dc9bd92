/*
 * csv.h: rows and fields, found in place.
 *
 * A view must scan faster than the network would carry the file, which libcsv, at a byte a step,
 * does not.
 */
#pragma once

#include "text.h"

#define MOST_COLUMNS 16384
#define SCAN_BYTES 64 /* so much must be writable behind the text */

enum quoting {
    QUOTES_CHECKED, /* a quoted field that looks like several rows is refused */
    QUOTES_MULTILINE,
    QUOTES_LINE, /* a quote that is not closed on its line is only a character */
};

struct dialect {
    char separator; /* zero until it is known */
    enum quoting quoting;
};

struct scanner {
    const char *row, *end; /* the next row's start */
    const char *block;
    uint64_t marks; /* of the separators, quotes and line ends left in the block */
    uint64_t line;  /* the number of the line at `row` */
    struct dialect dialect;
};

struct row {
    const char *start;
    uint64_t line;
    bool spans_lines;
    bool has_stray_quote; /* which hides separators or line ends, and is closed in mid-field */
    size_t count;         /* past MOST_COLUMNS, the last field holds all the rest */
    const char *ends[MOST_COLUMNS + 1];
};

void csv_begin(struct scanner *scanner, char *text, size_t length, struct dialect dialect,
               uint64_t line);

/* False if no whole row is left. A row ends at CR or LF, and empty lines are passed over. */
bool csv_next_row(struct scanner *scanner, struct row *row);

/* As it stands, with its quotes. One that the row lacks is empty. */
static inline struct text csv_field(const struct row *row, size_t index)
{
    if (index >= row->count)
        return (struct text){"", 0};

    const char *start = index ? row->ends[index - 1] + 1 : row->start;
    return (struct text){start, (size_t)(row->ends[index] - start)};
}

/* Whether a field that starts with a quote also ends with the quote that closes it. */
bool csv_is_closed(const char *quote, char separator);

/* Without quotes or blanks around it. It may lie in `scratch`, which is as long as the field. */
struct text csv_unwrap(struct text field, char *scratch);

/* No blank starts with one of these bytes, but accented, Greek and Cyrillic letters do. */
static inline bool starts_letter(uint8_t byte)
{
    return byte >= 0xc3 && byte <= 0xdf;
}

/* True only if a field, which is not empty, has no quote or blank at either end. */
static inline bool csv_is_bare(struct text field)
{
    const char *end = field.start + field.length;

    return ((int8_t)*field.start > '"' || starts_letter(*field.start)) &&
           ((int8_t)end[-1] > '"' || (field.length > 1 && starts_letter(end[-2])));
}

/* As csv_unwrap(), but quick for a field that has nothing to remove. */
static inline struct text csv_value(const struct row *row, size_t index, char *scratch)
{
    struct text field = csv_field(row, index);

    return field.length && csv_is_bare(field) ? field : csv_unwrap(field, scratch);
}

/* The number of fields from `column` on that are not empty. */
size_t csv_count_filled(const struct row *row, size_t column, char *scratch);

/* Whether each end of a quoted field with line ends would complete a row of `width` fields. That is
 * what two stray quotes look like. */
bool csv_may_be_merged(const struct row *row, size_t width, char separator);
