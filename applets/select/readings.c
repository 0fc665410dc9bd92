/* readings.c: chooses among the readings of a cell. */
#include "readings.h"

/* The verdict that all the readings in these styles share, or else UNKNOWN_STYLE. */
static enum verdict agree(const struct readings *readings, unsigned cell_styles,
                          unsigned value_styles)
{
    enum verdict shared = UNKNOWN_STYLE;

    for (int i = 0; i < STYLES; i++) {
        for (int j = 0; j < STYLES; j++) {
            if (!(cell_styles >> i & value_styles >> j & 1))
                continue;
            if (shared != UNKNOWN_STYLE && shared != readings->verdicts[i][j])
                return UNKNOWN_STYLE;
            shared = readings->verdicts[i][j];
        }
    }
    return shared;
}

/* As agree(), for a value that is read in the same style as the cell. */
static enum verdict agree_in_same_style(const struct readings *readings, unsigned styles)
{
    int first = __builtin_ctz(styles);

    for (int i = first; i < STYLES; i++)
        if (styles >> i & 1 && readings->verdicts[i][i] != readings->verdicts[first][first])
            return UNKNOWN_STYLE;
    return readings->verdicts[first][first];
}

enum verdict decide(struct condition *condition, const struct readings *readings, unsigned followed)
{
    unsigned cell = readings->cell_styles, value = readings->value_styles;
    unsigned left = ALL_STYLES & ~condition->evidence.ruled_out;
    enum verdict verdict = agree(readings, cell, value);

    if (verdict != UNKNOWN_STYLE)
        return verdict;

    /* 10.1.12 is not 12.1.10 in any order, and a column of versions has no order. */
    if (followed == ALL_STYLES && !condition->is_ordering && condition->date.has_short_year &&
        cell & value && agree_in_same_style(readings, cell & value) == judge(condition, 1))
        return judge(condition, 1);

    bool needs_cell_style = false;
    for (int j = 0; j < STYLES; j++)
        needs_cell_style |= value >> j & 1 && agree(readings, cell, 1u << j) == UNKNOWN_STYLE;
    if (!needs_cell_style && !followed)
        return UNCLEAR_VALUE;
    if (!left)
        return MIXED_STYLES;
    cell = prefer(cell, left);
    if (followed == ALL_STYLES && !(cell & ~value))
        verdict = agree_in_same_style(readings, cell);
    else
        verdict = agree(readings, cell, left & ~followed ? value : prefer(value, left));
    if (verdict == UNKNOWN_STYLE)
        return __builtin_popcount(left) == 1 ? UNCLEAR_VALUE : UNKNOWN_STYLE;
    condition->evidence.is_relied_on = true;
    return verdict;
}
