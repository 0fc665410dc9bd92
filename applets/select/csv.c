#include "csv.h"

#include <string.h>
#ifdef __SSE2__
#include <emmintrin.h>
#endif

static uint64_t mark_block(const char *block, char separator)
{
    uint64_t marks = 0;

#ifdef __SSE2__
    typedef char lanes __attribute__((vector_size(16)));

    for (size_t i = 0; i < SCAN_BYTES; i += sizeof(lanes)) {
        lanes bytes;

        memcpy(&bytes, block + i, sizeof(bytes));
        marks |= (uint64_t)_mm_movemask_epi8((__m128i)((bytes == separator) | (bytes == '"') |
                                                       (bytes == '\n') | (bytes == '\r')))
                 << i;
    }
#else
    for (size_t i = 0; i < SCAN_BYTES; i++)
        marks |= (uint64_t)((block[i] == separator) | (block[i] == '"') | (block[i] == '\n') |
                            (block[i] == '\r'))
                 << i;
#endif
    return marks;
}

/* Line ends behind the text stop every search there. */
void csv_begin(struct scanner *scanner, char *text, size_t length, char separator)
{
    memset(text + length, '\n', SCAN_BYTES);
    *scanner = (struct scanner){text, text + length, text, mark_block(text, separator), separator};
}

static inline const char *next_mark(struct scanner *scanner)
{
    while (!scanner->marks)
        scanner->marks = mark_block(scanner->block += SCAN_BYTES, scanner->separator);

    const char *mark = scanner->block + __builtin_ctzll(scanner->marks);
    scanner->marks &= scanner->marks - 1;
    return mark;
}

/* A quote in the middle of a field, as for inches, is only a character. */
static bool opens_field(const char *field, const char *quote)
{
    while (*field == ' ')
        field++;
    return field == quote;
}

static inline bool pass_quoted(struct scanner *scanner)
{
    for (const char *mark; (mark = next_mark(scanner)) < scanner->end;) {
        if (*mark == '"' && mark[1] != '"')
            return true;
        if (*mark == '"')
            next_mark(scanner);
    }
    return false;
}

/* The scanner is copied, so that it stays in registers. */
bool csv_next_row(struct scanner *shared, struct row *row)
{
    struct scanner scanner = *shared;
    const char *field = scanner.row;
    size_t count = 0;

    for (const char *mark; (mark = next_mark(&scanner)) < scanner.end;) {
        if (*mark == scanner.separator) {
            row->ends[count] = mark;
            count += count < MOST_COLUMNS;
            field = mark + 1;
        } else if (*mark == '"') {
            if (opens_field(field, mark) && !pass_quoted(&scanner))
                break;
        } else if (mark == scanner.row) {
            shared->row = scanner.row = field = mark + 1;
        } else {
            row->start = scanner.row;
            row->ends[count] = mark;
            row->count = count + 1;
            scanner.row = mark + 1;
            *shared = scanner;
            return true;
        }
    }
    return false;
}

struct text csv_value(struct text field, char *scratch)
{
    const char *at = field.start, *end = at + field.length;
    size_t length = 0;

    while (at < end && (*at == ' ' || *at == '\t'))
        at++;
    while (at < end && (end[-1] == ' ' || end[-1] == '\t'))
        end--;
    if (at == end || *at != '"')
        return (struct text){at, (size_t)(end - at)};

    bool is_quoted = true;
    for (at++; at < end; at++) {
        if (*at != '"' || !is_quoted)
            scratch[length++] = *at;
        else if (at + 1 < end && at[1] == '"')
            scratch[length++] = *at++;
        else
            is_quoted = false;
    }
    return (struct text){scratch, length};
}
