/* reader.h: the input as blocks of valid UTF-8, each of which starts at a row. */
#pragma once

#include <iconv.h>
#include <viola/applet.h>
#include <viola/math.h>

#include "csv.h"

#define LONGEST_ROW VIOLA_MIB
#define READ_BYTES (64 * VIOLA_KIB)
#define MOST_GROWTH 4 /* of a text that is converted to UTF-8 */
#define TEXT_BYTES (LONGEST_ROW + MOST_GROWTH * READ_BYTES + 1 + SCAN_BYTES)

struct reader {
    const char *encoding; /* or NULL for UTF-8, which is not converted */
    iconv_t converter;
    struct dialect dialect;

    uint64_t offset; /* of the next byte to read */
    bool is_at_end;
    struct scanner scanner;
    size_t length, raw_length;
    size_t checked; /* so much of the text is known to be valid */
    char raw[READ_BYTES];
    char text[TEXT_BYTES];
};

/* The offset must be the start of this line. */
void reader_seek(struct reader *reader, uint64_t offset, uint64_t line);

/* Drops the rows that the scanner has passed, reads on, and starts the scanner anew. */
int reader_fill(struct viola_stream *stream, struct reader *reader);

/* Starts the scanner at another place in the block, which is the start of this line. */
void reader_rescan(struct reader *reader, const char *at, uint64_t line);

/* Gives the input offset of the scanner's next row, if that is known. */
bool reader_tell(const struct reader *reader, uint64_t *offset);
