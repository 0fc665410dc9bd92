/* select.h: the state of the applet. */
#pragma once

#include <viola/applet.h>
#include <viola/math.h>

#include "condition.h"

#define LONGEST_ROW VIOLA_MIB
#define READ_BYTES (64 * VIOLA_KIB)
#define MOST_CONDITIONS 32

struct select {
    struct condition conditions[MOST_CONDITIONS];
    size_t condition_count;
    enum decimal_mark mark;
    uint64_t lines_to_skip;
    char separator; /* zero until it is known */

    bool has_header;
    uint64_t header_offset;
    size_t width, chosen_count; /* none are chosen if all are kept */
    uint16_t chosen[MOST_COLUMNS];

    struct row row;
    char text[LONGEST_ROW + READ_BYTES + 1 + SCAN_BYTES];
    char scratch[LONGEST_ROW + READ_BYTES + 1];
};

/* header.c: finds the header, the separator and the columns that the arguments name. */
int header_read(struct viola_stream *stream, struct select *select);
