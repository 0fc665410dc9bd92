/* compare_number.c: a cell in any spelling against a number. */
#include "readings.h"

/* Spreadsheets round a number of this many digits to a few, as in 1.23457E+11. */
#define ROUNDED_LENGTH 12

unsigned marks_ruled_out(const struct number *number)
{
    return number->marks == (POINT | COMMA) ? 0 : ALL_STYLES & ~number->marks;
}

static bool is_rounded_from(const struct decimal *cell, const struct decimal *value)
{
    size_t length = strlen(cell->digits);

    return value->exponent >= ROUNDED_LENGTH && cell->exponent == value->exponent && length >= 3 &&
           length < strlen(value->digits) && strncmp(cell->digits, value->digits, length - 2) == 0;
}

static enum verdict compare_numbers(const struct condition *condition, const struct number *cell,
                                    const struct decimal *a, const struct decimal *b)
{
    const struct number *value = &condition->number;
    int order = decimal_compare(a, 2 * (value->is_percent - cell->is_percent), b);
    enum verdict verdict = judge(condition, order);

    if (cell->is_abbreviated)
        return condition->is_ordering || !order ? OTHER_KIND : verdict;
    if (condition->is_kind_stated)
        return verdict;
    if (cell->currency && value->currency && cell->currency != value->currency)
        return OTHER_CURRENCY;
    if (verdict != judge(condition, decimal_compare(a, 0, b)))
        return UNCLEAR_PERCENT;
    if (!condition->is_ordering && !order && cell->may_be_code && !condition->has_two_digit_cells)
        return MAY_BE_CODE;
    if (!condition->is_ordering && cell->has_exponent && is_rounded_from(a, b))
        return LOST_DIGITS;
    return verdict;
}

/* Whether the cell is the value with a unit, as 900 kg is for 900. */
static bool is_value_with_unit(const struct number *value, struct text cell)
{
    struct number amount;

    if (!number_read(number_without_unit(cell), &amount))
        return false;
    for (int i = 0; i < DECIMAL_MARKS; i++)
        for (int j = 0; j < DECIMAL_MARKS; j++)
            if (amount.marks >> i & value->marks >> j & 1 &&
                !decimal_compare(&amount.with[i], 0, &value->with[j]))
                return true;
    return false;
}

static enum verdict test_other_than_number(const struct condition *condition, struct text cell)
{
    struct date date;

    if (condition->is_ordering)
        return OTHER_KIND;
    /* The value may be meant as the date 20260131, or as the year 2026. */
    if (date_read(cell, &date) && !date.has_short_year &&
        (condition->value.length == 8 ||
         (condition->value.length == 4 &&
          memmem(cell.start, cell.length, condition->value.start, 4))))
        return OTHER_KIND;
    if (condition->is_plain && text_is_among(cell, "true|false"))
        return judge(condition, condition->plain != text_is_among(cell, "true"));
    return is_value_with_unit(&condition->number, cell) ? HAS_UNIT : judge(condition, 1);
}

enum verdict test_number(struct condition *condition, const struct format *format, struct text cell)
{
    const struct number *value = &condition->number;
    struct number number;
    bool is_number = number_read(cell, &number);

    if ((!is_number || *format->missing) && is_missing(format, cell))
        return judge_missing(condition);
    if (!is_number)
        return test_other_than_number(condition, cell);
    if (!learn(condition, marks_ruled_out(&number)))
        return MIXED_STYLES;
    if (text_equals(cell, condition->value))
        return judge(condition, 0);

    struct readings readings = {prefer(number.marks, format->marks),
                                prefer(value->marks, format->marks)};
    for (int i = 0; i < DECIMAL_MARKS; i++)
        for (int j = 0; j < DECIMAL_MARKS; j++)
            readings.verdicts[i][j] =
                compare_numbers(condition, &number, &number.with[i], &value->with[j]);
    /* Someone who types 1.234 may mean a decimal point whatever the file has. */
    if (format->marks == COMMA && memchr(condition->value.start, '.', condition->value.length))
        readings.value_styles = value->marks;
    return decide(condition, &readings, format->marks ? 0 : POINT);
}
