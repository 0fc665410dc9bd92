#include "reader.h"

#include <unistr.h>
#ifdef __SSE2__
#include <emmintrin.h>
#endif

/* A converted block ends at a line end among its last bytes, so that a run can start behind it. */
#define TAIL_BYTES 2048
#define LONGEST_CHARACTER 4

void reader_seek(struct reader *reader, uint64_t offset, uint64_t line)
{
    /* Elsewhere the converter must remember the byte order that it saw at the start. */
    if (reader->encoding && !offset)
        iconv(reader->converter, NULL, NULL, NULL, NULL);
    reader->offset = offset;
    reader->is_at_end = false;
    reader->length = reader->raw_length = reader->checked = 0;
    reader->scanner = (struct scanner){reader->text, reader->text, .line = line};
}

static int refuse_text(struct viola_stream *stream, const struct reader *reader, size_t valid)
{
    const char *text = reader->text;
    unsigned long long line = reader->scanner.line;
    size_t start = 0;

    for (size_t i = 0; i < valid; i++) {
        if (text[i] == '\n' || text[i] == '\r') {
            line += text[i] == '\r' || !i || text[i - 1] != '\r';
            start = i + 1;
        }
    }

    struct text before = {text + start, valid - start};
    before.start += text_cut(before, before.length - viola_min(before.length, 40));
    before.length = (size_t)(text + valid - before.start);
    if (reader->encoding)
        return viola_refuse(stream,
                            "line %llu is not valid %.40s after '%.*s'; correct the argument "
                            "encoding=%.40s",
                            line, reader->encoding, SHOWN(before), reader->encoding);
    return viola_refuse(
        stream,
        "line %llu is not valid UTF-8 after '%.*s'; name the file's encoding, as in "
        "encoding=windows-1252",
        line, SHOWN(before));
}

/* A bit for each of the next SCAN_BYTES that is not ASCII. */
static inline uint64_t mark_high_bytes(const char *block)
{
    uint64_t marks = 0;

#ifdef __SSE2__
    __m128i parts[4];

    memcpy(parts, block, sizeof(parts));
    if (!_mm_movemask_epi8(parts[0] | parts[1] | parts[2] | parts[3]))
        return 0;
#pragma GCC unroll 4
    for (int i = 0; i < 4; i++)
        marks |= (uint64_t)_mm_movemask_epi8(parts[i]) << 16 * i;
#else
    for (int i = 0; i < SCAN_BYTES; i++)
        marks |= (uint64_t)((uint8_t)block[i] >> 7) << i;
#endif
    return marks;
}

static inline bool is_two_byte_character(const char *at)
{
    return (uint8_t)at[0] >= 0xc2 && (uint8_t)at[0] <= 0xdf && (int8_t)at[1] < (int8_t)0xc0;
}

/* Returns where the first character that is invalid or incomplete starts, or else `end`. Runs of
 * ASCII and accented letters are passed over here, since the library would take them a byte at a
 * time. */
static const char *pass_valid(const char *at, char *end)
{
    memset(end, 0, SCAN_BYTES);
    while (at < end) {
        uint64_t marks = mark_high_bytes(at);

        /* The shift leaves out a character that starts in the last byte. */
        while (marks << 1 && is_two_byte_character(at + __builtin_ctzll(marks))) {
            marks &= marks - 1;
            marks &= marks - 1;
        }
        if (!marks) {
            at += SCAN_BYTES;
            continue;
        }

        const char *first = at + __builtin_ctzll(marks);
        for (at += SCAN_BYTES - __builtin_clzll(marks); (*at & 0xc0) == 0x80;)
            at++;

        const uint8_t *invalid = u8_check((const uint8_t *)first, (size_t)(at - first));
        if (invalid)
            return (const char *)invalid;
    }
    return end;
}

static ssize_t read_input(struct viola_stream *stream, struct reader *reader, char *to, size_t most)
{
    viola_input_seek(stream, reader->offset);

    ssize_t count = viola_input_copy(stream, to, most);
    reader->offset = viola_input_offset(stream);
    reader->is_at_end = count >= 0 && (size_t)count < most;
    return count;
}

static int read_plain(struct viola_stream *stream, struct reader *reader)
{
    bool is_first = !reader->offset;
    char *text = reader->text;
    ssize_t count = read_input(stream, reader, text + reader->length, READ_BYTES);

    if (count < 0)
        return (int)count;
    reader->length += (size_t)count;
    if (is_first && count >= 2 && (!memcmp(text, "\xff\xfe", 2) || !memcmp(text, "\xfe\xff", 2)))
        return viola_refuse(stream, "the input is UTF-16; give encoding=UTF-16");
    if (is_first && memchr(text, 0, viola_min(reader->length, 16)))
        return viola_refuse(stream, "the input is not text in UTF-8; does it need 'decompress'? "
                                    "For UTF-16 without a byte-order mark, give encoding=UTF-16LE");
    reader->checked = (size_t)(pass_valid(text + reader->checked, text + reader->length) - text);
    if (reader->length - reader->checked >= (reader->is_at_end ? 1 : LONGEST_CHARACTER))
        return refuse_text(stream, reader, reader->checked);
    return 0;
}

static int read_converted(struct viola_stream *stream, struct reader *reader)
{
    ssize_t count = read_input(stream, reader, reader->raw + reader->raw_length,
                               READ_BYTES - reader->raw_length);
    if (count < 0)
        return (int)count;

    char *in = reader->raw, *end = in + reader->raw_length + count;
    char *start = reader->text + reader->length, *out = start;
    size_t room = MOST_GROWTH * READ_BYTES;
    bool is_valid = true;

    for (char *stop = reader->is_at_end ? end : end - TAIL_BYTES; is_valid && stop <= end; stop++) {
        size_t left = (size_t)(stop - in);

        is_valid = iconv(reader->converter, &in, &left, &out, &room) != (size_t)-1 ||
                   (errno == EINVAL && !reader->is_at_end);
        if (out > start && out[-1] == '\n')
            break;
    }
    /* Some converters hold the last letter back, in case an accent follows. */
    if (is_valid && reader->is_at_end && out > start && out[-1] != '\n')
        iconv(reader->converter, NULL, NULL, &out, &room);
    reader->checked = reader->length = (size_t)(out - reader->text);
    reader->raw_length = (size_t)(end - in);
    memmove(reader->raw, in, reader->raw_length);
    return is_valid ? 0 : refuse_text(stream, reader, reader->length);
}

void reader_rescan(struct reader *reader, const char *at, uint64_t line)
{
    csv_begin(&reader->scanner, reader->text + (at - reader->text),
              (size_t)(reader->scanner.end - at), reader->dialect, line);
}

int reader_fill(struct viola_stream *stream, struct reader *reader)
{
    char *text = reader->text;
    size_t passed = (size_t)(reader->scanner.row - text);

    if (reader->scanner.end < text + reader->length)
        text[reader->length - 1] = '\r';
    reader->length -= passed;
    reader->checked -= passed;
    memmove(text, text + passed, reader->length);
    if (reader->length > LONGEST_ROW)
        return viola_refuse(stream,
                            "line %llu is over the limit of 1 MiB, or has a quote that is never "
                            "closed; for a stray quote, give quotes=line",
                            (unsigned long long)reader->scanner.line);

    int err = reader->encoding ? read_converted(stream, reader) : read_plain(stream, reader);
    if (err)
        return err;
    if (reader->is_at_end) {
        /* DOS marked the end of a text so. */
        reader->length -= reader->length && text[reader->length - 1] == '\x1a';
        text[reader->length++] = '\n';
    }

    /* A last CR waits for the next block, which may start with its LF. */
    size_t length = reader->length - (reader->length && text[reader->length - 1] == '\r');
    csv_begin(&reader->scanner, text, length, reader->dialect, reader->scanner.line);
    return 0;
}

bool reader_tell(const struct reader *reader, uint64_t *offset)
{
    size_t held = (size_t)(reader->text + reader->length - reader->scanner.row);

    *offset = reader->offset - reader->raw_length - held;
    return !reader->is_at_end && !(reader->encoding && held);
}
