/* compare_date.c: a cell in any spelling against a date or a time. */
#include "readings.h"

/* Spreadsheets start the two-digit years at the first, and POSIX at the second. */
#define EARLY_FIRST_YEAR 1930
#define LATE_FIRST_YEAR 1969

static enum verdict compare_dates(const struct condition *condition, const struct format *format,
                                  const struct date *cell, int cell_order, int value_order,
                                  int first_year)
{
    const struct date *value = &condition->date;
    int64_t by_clocks =
        date_seconds(cell, cell_order, first_year) - date_seconds(value, value_order, first_year);
    int64_t by_zones = by_clocks - (cell->has_zone ? cell->zone : format->zone) +
                       (value->has_zone ? value->zone : format->zone);
    int fraction = cell->nanoseconds - value->nanoseconds;
    enum verdict as_written = judge(condition, by_clocks ? by_clocks : fraction);
    enum verdict as_instants = judge(condition, by_zones ? by_zones : fraction);

    if (format->zone_rule == ZONE_IGNORED)
        return as_written;
    if (format->zone_rule == ZONE_GIVEN || cell->has_zone == value->has_zone)
        return as_instants;
    return as_written == as_instants ? as_written : UNKNOWN_ZONE;
}

static enum verdict compare_in_centuries(const struct condition *condition,
                                         const struct format *format, const struct date *cell,
                                         int cell_order, int value_order)
{
    enum verdict verdict = compare_dates(condition, format, cell, cell_order, value_order,
                                         format->first_year ? format->first_year : LATE_FIRST_YEAR);

    if (format->first_year || !(cell->has_short_year || condition->date.has_short_year) ||
        verdict ==
            compare_dates(condition, format, cell, cell_order, value_order, EARLY_FIRST_YEAR))
        return verdict;
    return UNKNOWN_CENTURY;
}

enum verdict test_date(struct condition *condition, const struct format *format, struct text cell)
{
    const struct date *value = &condition->date;
    /* Such a value may as well be a version, a season or a score. */
    bool may_be_text = value->has_short_year || value->is_month || value->is_time_only;
    struct date date;
    bool is_date = date_read(cell, &date);

    if ((!is_date || *format->missing) && is_missing(format, cell))
        return judge_missing(condition);
    if (!is_date)
        return condition->is_ordering || (!may_be_text && has_byte(cell, '0', '9'))
                   ? OTHER_KIND
                   : judge(condition, 1);
    if (date.is_time_only != value->is_time_only ||
        (date.is_month != value->is_month && !condition->is_ordering))
        return OTHER_KIND;

    struct readings readings = {prefer(date.orders, format->orders),
                                prefer(value->orders, format->orders)};
    if (!learn(condition, format->orders ? 0 : ALL_STYLES & ~readings.cell_styles))
        return MIXED_STYLES;
    if (text_equals(cell, condition->value))
        return judge(condition, 0);

    bool is_spelled_alike = value->separator && value->separator == date.separator;
    if (!date.separator)
        readings.cell_styles = 1;
    if (!value->separator || (is_day_first_by_custom(value) && !is_spelled_alike))
        readings.value_styles = prefer(readings.value_styles, 1u << DAY_FIRST);
    for (int i = 0; i < DATE_ORDERS; i++)
        for (int j = 0; j < DATE_ORDERS; j++)
            if (readings.cell_styles >> i & readings.value_styles >> j & 1)
                readings.verdicts[i][j] = compare_in_centuries(condition, format, &date, i, j);
    return decide(condition, &readings, is_spelled_alike ? ALL_STYLES : 0);
}
