#include "csv.h"

#include <string.h>
#ifdef __SSE2__
#include <emmintrin.h>
#endif

static inline uint64_t mark_block(const char *block, char separator)
{
    uint64_t marks = 0;

#ifdef __SSE2__
    typedef char lanes __attribute__((vector_size(16)));

#pragma GCC unroll 4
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
void csv_begin(struct scanner *scanner, char *text, size_t length, struct dialect dialect,
               uint64_t line)
{
    memset(text + length, '\n', SCAN_BYTES);
    *scanner = (struct scanner){text, text + length, text, mark_block(text, dialect.separator),
                                line, dialect};
}

static inline const char *next_mark(struct scanner *scanner)
{
    while (!scanner->marks)
        scanner->marks = mark_block(scanner->block += SCAN_BYTES, scanner->dialect.separator);

    const char *mark = scanner->block + __builtin_ctzll(scanner->marks);
    scanner->marks &= scanner->marks - 1;
    return mark;
}

/* CRLF counts once, at its LF. */
static inline bool ends_line(const char *mark)
{
    return *mark == '\n' || (*mark == '\r' && mark[1] != '\n');
}

/* A quote in the middle of a field, as for inches, is only a character. */
static bool opens_field(const char *field, const char *quote)
{
    while (*field == ' ')
        field++;
    return field == quote;
}

static inline bool ends_field(const char *at, char separator)
{
    while (*at != separator && (*at == ' ' || *at == '\t'))
        at++;
    return *at == separator || *at == '\n' || *at == '\r';
}

bool csv_is_closed(const char *quote, char separator)
{
    for (const char *at = quote + 1; *at != '\n' && *at != '\r'; at++)
        if (*at == '"' && *++at != '"')
            return ends_field(at, separator);
    return false;
}

static inline bool pass_quoted(struct scanner *scanner, struct scanner *shared, struct row *row)
{
    bool hides_marks = false;

    for (const char *mark; (mark = next_mark(scanner)) < scanner->end;) {
        if (*mark != '"') {
            hides_marks = true;
            if (ends_line(mark)) {
                row->spans_lines = true;
                shared->line++;
            }
        } else if (mark[1] == '"') {
            next_mark(scanner);
        } else {
            if (hides_marks && !ends_field(mark + 1, scanner->dialect.separator))
                row->has_stray_quote = true;
            return true;
        }
    }
    return false;
}

/* The scanner is copied, so that it stays in registers. */
bool csv_next_row(struct scanner *shared, struct row *row)
{
    struct scanner scanner = *shared;
    const char separator = scanner.dialect.separator;
    size_t count = 0;

    row->line = shared->line;
    row->spans_lines = row->has_stray_quote = false;
    for (const char *mark; (mark = next_mark(&scanner)) < scanner.end;) {
        if (*mark == separator) {
            row->ends[count] = mark;
            count += count < MOST_COLUMNS;
        } else if (*mark == '"') {
            if (opens_field(count ? row->ends[count - 1] + 1 : shared->row, mark) &&
                (shared->dialect.quoting != QUOTES_LINE || csv_is_closed(mark, separator)) &&
                !pass_quoted(&scanner, shared, row))
                break;
        } else if (mark == shared->row) {
            shared->row = mark + 1;
            row->line = shared->line += ends_line(mark);
        } else {
            row->start = shared->row;
            row->ends[count] = mark;
            row->count = count + 1;
            if (*mark == '\r' && mark[1] == '\n' && mark + 1 < scanner.end)
                mark = next_mark(&scanner);
            shared->row = mark + 1;
            shared->line++;
            shared->block = scanner.block;
            shared->marks = scanner.marks;
            return true;
        }
    }
    shared->line = row->line;
    return false;
}

static struct text trim(struct text text)
{
    bool is_trimmed = !text.length || csv_is_bare(text) ||
                      ((int8_t)text.start[0] > ' ' && (int8_t)text.start[text.length - 1] > ' ');

    return is_trimmed ? text : trim_spaces(text);
}

/* ="02134" keeps a spreadsheet from taking a code for a number. */
static struct text strip_formula(struct text text)
{
    bool is_formula =
        text.length > 2 && memcmp(text.start, "=\"", 2) == 0 && text.start[text.length - 1] == '"';

    return is_formula ? (struct text){text.start + 2, text.length - 3} : text;
}

struct text csv_unwrap(struct text field, char *scratch)
{
    field = trim(field);

    const char *at = field.start, *end = at + field.length;
    size_t length = 0;

    if (at == end || *at != '"')
        return strip_formula(field);

    bool is_quoted = true;
    for (at++; at < end; at++) {
        if (*at != '"' || !is_quoted)
            scratch[length++] = *at;
        else if (at + 1 < end && at[1] == '"')
            scratch[length++] = *at++;
        else
            is_quoted = false;
    }
    return strip_formula(trim((struct text){scratch, length}));
}

size_t csv_count_filled(const struct row *row, size_t column, char *scratch)
{
    size_t count = 0;

    for (; column < row->count; column++)
        count += csv_value(row, column, scratch).length > 0;
    return count;
}

/* Counts the separators from `at` to the nearest line end in one direction. */
static size_t count_separators(const char *at, int step, char separator, const char **line_end)
{
    size_t count = 0;

    for (; *at != '\n' && *at != '\r'; at += step)
        count += *at == separator;
    *line_end = at;
    return count;
}

bool csv_may_be_merged(const struct row *row, size_t width, char separator)
{
    for (size_t i = 0; i < row->count; i++) {
        struct text field = csv_field(row, i);
        const char *end = field.start + field.length, *first_break, *last_break;
        size_t before = i + count_separators(field.start, 1, separator, &first_break);

        if (first_break >= end)
            continue;

        size_t after = count_separators(end - 1, -1, separator, &last_break) + row->count - 1 - i;
        /* An address often has a comma in its last line, but does not start as the row does. */
        bool is_numbered = is_digit(row->start[*row->start == '"']);
        if (before == width - 1 && after == width - 1 && is_numbered == is_digit(last_break[1]) &&
            width > (is_numbered ? 1 : 2))
            return true;
    }
    return false;
}
