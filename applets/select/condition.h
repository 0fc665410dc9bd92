/* condition.h: one `where`. */
#pragma once

#include "csv.h"

enum decimal_mark {
    DECIMAL_UNKNOWN,
    DECIMAL_POINT,
    DECIMAL_COMMA,
};

struct condition {
    struct text name, value;
    unsigned outcomes; /* those that pass: 1 for less, 2 for equal, 4 for greater */
    bool is_numeric;
    long double number;
    size_t column;
};

/* False unless the text is COLUMN, an operator and a value. */
bool condition_parse(struct condition *condition, const char *text);

enum verdict {
    FAILS,
    PASSES,
    NOT_A_NUMBER,
    AMBIGUOUS, /* as 1,234 is */
};

enum verdict condition_test(const struct condition *condition, struct text value,
                            enum decimal_mark mark);
