#include "condition.h"

#include <ctype.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>

#define LONGEST_NUMBER 80
#define EXACT_DIGITS 18

enum outcome {
    LESS = 1,
    EQUAL = 2,
    GREATER = 4,
};

/* Digits with a sign and one decimal mark, which nearly all numbers are. */
static bool read_plain(struct text text, char mark, long double *number)
{
    const char *at = text.start, *end = at + text.length;
    bool is_negative = at < end && *at == '-', has_mark = false, has_digit = false;
    int64_t digits = 0, divisor = 1;

    for (at += is_negative; at < end && text.length <= EXACT_DIGITS; at++) {
        if (*at >= '0' && *at <= '9') {
            digits = 10 * digits + (*at - '0');
            divisor *= has_mark ? 10 : 1;
            has_digit = true;
        } else if (*at == mark && !has_mark) {
            has_mark = true;
        } else {
            return false;
        }
    }
    *number = (long double)(is_negative ? -digits : digits) / (long double)divisor;
    return has_digit;
}

/* The length of what parts thousands here, or zero. */
static size_t group_mark_at(const char *at, char decimal)
{
    static const char *const marks[] = {",", ".", " ", "'", "\u00a0", "\u202f", "\u2019"};

    for (size_t i = 0; *at != decimal && i < sizeof(marks) / sizeof(*marks); i++) {
        size_t length = strlen(marks[i]);

        if (strncmp(at, marks[i], length) == 0 && strspn(at + length, "0123456789") == 3)
            return length;
    }
    return 0;
}

static bool read_number(struct text text, char mark, long double *number)
{
    char copy[LONGEST_NUMBER + 1], *out = copy, *end;
    bool is_in_fraction = false;

    if (read_plain(text, mark, number))
        return true;
    if (!text.length || text.length > LONGEST_NUMBER)
        return false;
    memcpy(copy, text.start, text.length);
    copy[text.length] = '\0';
    for (const char *at = copy; *at;) {
        size_t skip = out > copy && !is_in_fraction ? group_mark_at(at, mark) : 0;

        if (skip) {
            at += skip;
        } else if (strncmp(at, "\u2212", 3) == 0) {
            *out++ = '-';
            at += 3;
        } else if (*at == mark || strchr("0123456789+-eE", *at)) {
            is_in_fraction |= *at == mark;
            *out++ = (char)(*at == mark ? '.' : *at);
            at++;
        } else {
            return false;
        }
    }
    *out = '\0';
    *number = strtold(copy, &end);
    return end > copy && !*end;
}

static bool is_missing(struct text value)
{
    static const char *const words[] = {"", "-", "NA", "N/A", "#N/A", "NaN", "NULL", "None", "\\N"};

    for (size_t i = 0; i < sizeof(words) / sizeof(*words); i++)
        if (strlen(words[i]) == value.length &&
            strncasecmp(words[i], value.start, value.length) == 0)
            return true;
    return false;
}

/* Without a stated mark, 1.234 is taken as most programs write it. */
static enum verdict read_field(struct text value, enum decimal_mark mark, long double *number)
{
    long double other;

    if (mark != DECIMAL_UNKNOWN)
        return read_number(value, mark == DECIMAL_POINT ? '.' : ',', number) ? PASSES
                                                                             : NOT_A_NUMBER;
    if (read_plain(value, '.', number))
        return PASSES;
    if (!read_number(value, '.', number))
        return read_number(value, ',', number) ? PASSES : NOT_A_NUMBER;
    return memchr(value.start, ',', value.length) && read_number(value, ',', &other) &&
                   other != *number
               ? AMBIGUOUS
               : PASSES;
}

static enum outcome compare_texts(struct text a, struct text b)
{
    size_t shorter = a.length < b.length ? a.length : b.length;

    for (size_t i = 0; i < shorter; i++)
        if (a.start[i] != b.start[i])
            return (uint8_t)a.start[i] < (uint8_t)b.start[i] ? LESS : GREATER;
    return a.length < b.length ? LESS : a.length > b.length ? GREATER : EQUAL;
}

static bool is_ordering(const struct condition *condition)
{
    return condition->outcomes != EQUAL && condition->outcomes != (LESS | GREATER);
}

enum verdict condition_test(const struct condition *condition, struct text value,
                            enum decimal_mark mark)
{
    long double number = 0;
    enum verdict reading = condition->is_numeric ? read_field(value, mark, &number) : NOT_A_NUMBER;

    if (reading == PASSES)
        return condition->outcomes & (number < condition->number   ? LESS
                                      : number > condition->number ? GREATER
                                                                   : EQUAL)
                   ? PASSES
                   : FAILS;
    if (reading == AMBIGUOUS)
        return AMBIGUOUS;
    if (condition->is_numeric && is_ordering(condition))
        return is_missing(value) ? FAILS : NOT_A_NUMBER;
    return condition->outcomes & compare_texts(value, condition->value) ? PASSES : FAILS;
}

static struct text trim(const char *start, const char *end)
{
    while (start < end && isblank((uint8_t)*start))
        start++;
    while (start < end && isblank((uint8_t)end[-1]))
        end--;
    return (struct text){start, (size_t)(end - start)};
}

/* A postcode or a serial number is text, though it may look like a number. */
static bool looks_like_code(struct text value)
{
    return value.length > EXACT_DIGITS || !read_plain(value, '.', &(long double){0}) ||
           (value.length > 1 && value.start[0] == '0' && value.start[1] != '.');
}

bool condition_parse(struct condition *condition, const char *text)
{
    static const struct {
        const char *text;
        unsigned outcomes;
    } operators[] = {{"<=", LESS | EQUAL},
                     {">=", GREATER | EQUAL},
                     {"!=", LESS | GREATER},
                     {"<>", LESS | GREATER},
                     {"==", EQUAL},
                     {"=", EQUAL},
                     {"<", LESS},
                     {">", GREATER}};

    for (const char *at = text; *at; at++) {
        for (size_t i = 0; i < sizeof(operators) / sizeof(*operators); i++) {
            size_t length = strlen(operators[i].text);

            if (strncmp(at, operators[i].text, length) != 0)
                continue;
            *condition = (struct condition){trim(text, at), trim(at + length, at + strlen(at)),
                                            operators[i].outcomes};

            enum verdict reading =
                read_field(condition->value, DECIMAL_UNKNOWN, &condition->number);
            condition->is_numeric =
                reading == PASSES && (is_ordering(condition) || !looks_like_code(condition->value));
            return condition->name.length && !(reading == AMBIGUOUS && is_ordering(condition));
        }
    }
    return false;
}
