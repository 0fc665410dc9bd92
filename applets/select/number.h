/* number.h: numbers as people write them, held as decimal digits so that none is rounded. */
#pragma once

#include "text.h"

enum decimal_mark {
    DECIMAL_POINT,
    DECIMAL_COMMA,
    DECIMAL_MARKS,
};

/* The value is sign * 0.DIGITS * 10^exponent. */
struct decimal {
    int sign, exponent;
    char digits[LONGEST_FOLDED + 1]; /* without zeroes at either end */
};

struct number {
    unsigned marks; /* a bit for each decimal mark with which the text is a number */
    struct decimal with[DECIMAL_MARKS];
    const char *currency; /* or NULL */
    bool is_percent, has_exponent;
    bool is_abbreviated; /* as 1k is */
    bool may_be_code;    /* as 02134 and 1E3 may */
};

/* False if the text is not a number with either mark. */
bool number_read(struct text text, struct number *number);

/* The 900 of "900 kg" or "Rs. 900". Empty if the text is not an amount with one such word. */
struct text number_without_unit(struct text text);

/* Compares a * 10^shift with b, as strcmp() does. */
int decimal_compare(const struct decimal *a, int shift, const struct decimal *b);
