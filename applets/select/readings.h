/* readings.h: a cell is judged in each way that it can be read, and refused if the verdicts differ.
 */
#pragma once

#include "condition.h"

#define STYLES 3
#define POINT (1u << DECIMAL_POINT)
#define COMMA (1u << DECIMAL_COMMA)

/* The verdict for each style of the cell and each style of the value. */
struct readings {
    unsigned cell_styles, value_styles;
    enum verdict verdicts[STYLES][STYLES];
};

static inline enum verdict judge(const struct condition *condition, int64_t order)
{
    return condition->outcomes & (order < 0 ? LESS : order > 0 ? GREATER : EQUAL) ? PASSES : FAILS;
}

static inline enum verdict judge_missing(const struct condition *condition)
{
    return condition->is_ordering ? FAILS : judge(condition, 1);
}

/* An argument settles only what has the stated style among its readings. */
static inline unsigned prefer(unsigned styles, unsigned stated)
{
    return styles & stated ? styles & stated : styles;
}

/* False if the column now contradicts the style by which an earlier row was judged. */
static inline bool learn(struct condition *condition, unsigned ruled_out)
{
    struct evidence *evidence = &condition->evidence;

    evidence->ruled_out |= ruled_out;
    return !evidence->is_relied_on || evidence->ruled_out != ALL_STYLES;
}

/* 5.1.2026 has the day first wherever it is written, but 26.01.05 may start with the year. */
static inline bool is_day_first_by_custom(const struct date *date)
{
    return date->separator == '.' && !(date->orders & 1u << YEAR_FIRST);
}

/* readings.c: the verdict of the readings that the column's evidence leaves. `followed` has the
 * styles of the column in which the value is read as the cells are. */
enum verdict decide(struct condition *condition, const struct readings *readings,
                    unsigned followed);

/* compare_number.c */
enum verdict test_number(struct condition *condition, const struct format *format,
                         struct text cell);
unsigned marks_ruled_out(const struct number *number);

/* compare_date.c */
enum verdict test_date(struct condition *condition, const struct format *format, struct text cell);
