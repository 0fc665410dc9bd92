/*
 * csv.h: rows and fields, found in place.
 *
 * A view must scan faster than the network would carry the file, which libcsv, at a byte a step,
 * does not.
 */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define MOST_COLUMNS 16384
#define SCAN_BYTES 64 /* so much must be writable behind the text */

struct text {
    const char *start;
    size_t length;
};

struct scanner {
    const char *row, *end; /* the next row's start */
    const char *block;
    uint64_t marks; /* of the separators, quotes and line ends left in the block */
    char separator;
};

struct row {
    const char *start;
    size_t count; /* past MOST_COLUMNS, the last field holds all the rest */
    const char *ends[MOST_COLUMNS + 1];
};

void csv_begin(struct scanner *scanner, char *text, size_t length, char separator);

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

/* Without blanks around it or quotes. It may lie in `scratch`, which is as long as the field. */
struct text csv_value(struct text field, char *scratch);
