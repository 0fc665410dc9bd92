/* compare.c: a cell against a condition. Text, plain numbers and ISO dates are judged here. */
#include "readings.h"

#define EXACT_DIGITS 15

bool is_missing(const struct format *format, struct text cell)
{
    for (const char *const *word = format->missing; *word; word++)
        if (text_matches(cell, trim_spaces(text_of(*word))))
            return true;
    return text_is_among(cell, "|-|--|–|—|NA|N/A|N.A.|#N/A|<NA>|NaN|NaT|NULL|(null)|nil|None|\\N|"
                               "0000-00-00|0000-00-00 00:00:00");
}

bool is_number_or_date(struct text text)
{
    struct number number;
    struct date date;

    if (!has_byte(text, '0', '9'))
        return false;
    return (number_read(text, &number) && !number.is_abbreviated) || date_read(text, &date);
}

static int compare_bytes(struct text a, struct text b)
{
    size_t shorter = a.length < b.length ? a.length : b.length;

    for (size_t i = 0; i < shorter; i++)
        if (a.start[i] != b.start[i])
            return (uint8_t)a.start[i] - (uint8_t)b.start[i];
    return (a.length > b.length) - (a.length < b.length);
}

__attribute__((noinline)) static enum verdict
test_text(struct condition *condition, const struct format *format, struct text cell)
{
    char buffer[NORMAL_BYTES];

    if (condition->needs_text && !condition->evidence.ruled_out) {
        condition->evidence.ruled_out = condition_rules_out(condition, format, cell);
        if (!condition->evidence.ruled_out && !is_missing(format, cell))
            return UNKNOWN_STYLE;
    }
    if (text_equals(cell, condition->decomposed))
        return judge(condition, 0);
    /* Accents that stand apart from their letters start with the bytes 0xcc and 0xcd. The
     * characters below those are all in composed form. */
    if (has_byte(cell, 0xcc, condition->is_ordering ? 0xff : 0xcd))
        cell = text_normalize(cell, true, buffer);
    return judge(condition, compare_bytes(cell, condition->value));
}

__attribute__((noinline)) static enum verdict test_boolean(const struct condition *condition,
                                                           struct text cell)
{
    const char *words =
        condition->truth ? "true|yes|t|y|1|wahr|vrai" : "false|no|f|n|0|falsch|faux";

    return judge(condition, !text_is_among(cell, words));
}

/* Periods are in order as text, if they differ only in their digits. */
__attribute__((noinline)) static enum verdict
test_period(const struct condition *condition, const struct format *format, struct text cell)
{
    struct text value = condition->value;
    bool is_alike = cell.length == value.length;

    for (size_t i = 0; is_alike && i < cell.length; i++)
        is_alike =
            is_digit(value.start[i]) ? is_digit(cell.start[i]) : cell.start[i] == value.start[i];
    if (is_alike)
        return judge(condition, compare_bytes(cell, value));
    return is_missing(format, cell) ? judge_missing(condition) : OTHER_KIND;
}

static inline bool read_plain(struct text text, double *number, bool *has_clear_point)
{
    static const double powers[] = {1e0, 1e1, 1e2,  1e3,  1e4,  1e5,  1e6,  1e7,
                                    1e8, 1e9, 1e10, 1e11, 1e12, 1e13, 1e14, 1e15};
    const char *at = text.start, *end = at + text.length;
    int64_t digits = 0;

    if (!text.length || text.length > EXACT_DIGITS)
        return false;

    const char *first = at += *at == '-';
    for (; at < end && is_digit(*at); at++)
        digits = 10 * digits + (*at - '0');

    ptrdiff_t whole = at - first, decimals = end - at - 1;
    if (!whole || (*first == '0' && whole > 1))
        return false;
    *has_clear_point = at < end;
    if (at == end) {
        *number = (double)(first == text.start ? digits : -digits);
        return true;
    }
    if (*at != '.' || (decimals == 3 && whole <= 3 && *first != '0'))
        return false;
    for (at++; at < end && is_digit(*at); at++)
        digits = 10 * digits + (*at - '0');
    *number = (double)(first == text.start ? digits : -digits) / powers[decimals];
    return at == end;
}

bool read_plain_number(struct text text, double *number, bool *has_clear_point)
{
    return read_plain(text, number, has_clear_point);
}

/* Most cells start with an ISO date that is days away from the value, and need no parsing. */
static inline int compare_roughly(const struct condition *condition, struct text cell)
{
    const char *at = cell.start;

    if (cell.length < ISO_LENGTH || !*condition->days_around[0] || at[4] != '-' || at[7] != '-' ||
        (at[0] != '1' && at[0] != '2') || !is_digit(at[1]) || !is_digit(at[2]) ||
        !is_digit(at[3]) || !is_digit(at[6]) || !(at[5] == '0' || (at[5] == '1' && at[6] <= '2')) ||
        !is_digit(at[8]) || !is_digit(at[9]))
        return 0;
    for (int side = 0; side < 2; side++) {
        const char *bound = condition->days_around[side];
        uint64_t a, b;

        memcpy(&a, at, sizeof(a));
        memcpy(&b, bound, sizeof(b));

        int order = a != b ? (__builtin_bswap64(a) < __builtin_bswap64(b) ? -1 : 1)
                           : 16 * (at[8] - bound[8]) + at[9] - bound[9];
        if (side ? order > 0 : order < 0)
            return order;
    }
    return 0;
}

enum verdict condition_test(struct condition *condition, const struct format *format,
                            struct text cell)
{
    double number;
    bool has_clear_point;
    int order;

    switch (condition->kind) {
    case KIND_TEXT:
        if (condition->is_ascii && !condition->is_ordering && !condition->needs_text)
            return judge(condition, cell.length != condition->value.length ||
                                        compare_bytes(cell, condition->value));
        /* Any other form of the value is between the composed and the decomposed one in length. */
        if (!condition->is_ordering && !condition->needs_text &&
            (cell.length < condition->value.length || cell.length > condition->decomposed.length))
            return judge(condition, 1);
        return test_text(condition, format, cell);
    case KIND_NUMBER:
        if (!condition->is_plain || *format->missing ||
            !read_plain(cell, &number, &has_clear_point))
            return test_number(condition, format, cell);
        if (has_clear_point && !learn(condition, ALL_STYLES & ~POINT))
            return MIXED_STYLES;
        return judge(condition, number < condition->plain ? -1 : number > condition->plain);
    case KIND_DATE:
        order = *format->missing ? 0 : compare_roughly(condition, cell);
        return order ? judge(condition, order) : test_date(condition, format, cell);
    case KIND_PERIOD:
        return test_period(condition, format, cell);
    default:
        return test_boolean(condition, cell);
    }
}

unsigned condition_rules_out(const struct condition *condition, const struct format *format,
                             struct text cell)
{
    struct number number;
    struct date date;

    if (is_missing(format, cell))
        return 0;
    if (condition->kind == KIND_NUMBER)
        return number_read(cell, &number) ? marks_ruled_out(&number) : 0;
    if (condition->kind == KIND_DATE)
        return date_read(cell, &date) ? ALL_STYLES & ~prefer(date.orders, format->orders) : 0;
    /* For text, the only question is whether the column has any. */
    return is_number_or_date(cell) ? 0 : ALL_STYLES & ~1u;
}
