/*
 * condition.h: one `where`.
 *
 * A cell such as 1.234 or 1/5/2026 has several readings: one for each decimal mark or order of day
 * and month. Those are its column's possible styles, and a cell such as 12,5 rules some out.
 */
#pragma once

#include "date.h"
#include "number.h"

#define MOST_MISSING_WORDS 32
#define ALL_STYLES 7u
#define ISO_LENGTH 10

enum outcome {
    LESS = 1,
    EQUAL = 2,
    GREATER = 4,
};

enum kind {
    KIND_TEXT,
    KIND_BOOLEAN,
    KIND_NUMBER,
    KIND_DATE,
    KIND_PERIOD,
};

/* What the arguments say about the cells. Zero is for what they leave open. */
struct format {
    unsigned marks, orders; /* one bit each */
    int first_year;
    enum {
        ZONE_UNKNOWN,
        ZONE_GIVEN,
        ZONE_IGNORED
    } zone_rule;
    int zone;
    const char *missing[MOST_MISSING_WORDS + 1];
};

/* What the rows so far have shown of a column. It is saved in restart points. */
struct evidence {
    unsigned ruled_out; /* a bit for each style */
    bool is_relied_on;  /* the fate of a row has depended on it */
};

struct condition {
    struct text name, value;
    const char *sign;  /* the operator, as the manual spells it */
    unsigned outcomes; /* those that pass */
    bool is_ordering, is_kind_stated;
    enum kind kind;
    size_t column;
    struct evidence evidence;

    /* Text. A value that needs text is refused in a column that has only numbers or dates. */
    bool is_ascii, needs_text;
    struct text decomposed;
    char forms[2][NORMAL_BYTES];

    bool truth;

    struct number number;
    bool is_plain; /* so that `plain` has the number, with every digit */
    double plain;
    bool has_two_digit_cells; /* as months and hours have, so that 03 is no code */

    struct date date;
    char days_around[2][ISO_LENGTH + 1]; /* before and after the value in any zone, or empty */
};

enum verdict {
    FAILS,
    PASSES,
    /* The rest are reasons to refuse the cell. */
    OTHER_KIND,
    UNKNOWN_STYLE,
    MIXED_STYLES,
    UNCLEAR_VALUE,
    MAY_BE_CODE,
    HAS_UNIT,
    LOST_DIGITS,
    UNCLEAR_PERCENT,
    OTHER_CURRENCY,
    UNKNOWN_ZONE,
    UNKNOWN_CENTURY,
};

struct viola_stream;

/* condition.c: reads COLUMN, an operator and a value. */
int condition_parse(struct viola_stream *stream, struct condition *condition, const char *text);

/* compare.c: judges a cell, and learns from it. */
enum verdict condition_test(struct condition *condition, const struct format *format,
                            struct text cell);

/* The styles that the cell rules out for the condition's column. */
unsigned condition_rules_out(const struct condition *condition, const struct format *format,
                             struct text cell);

/* Digits with at most a minus and a point, few enough for a double. Nearly all numbers are so. */
bool read_plain_number(struct text text, double *number, bool *has_clear_point);

bool is_number_or_date(struct text text);
bool is_missing(const struct format *format, struct text cell);
