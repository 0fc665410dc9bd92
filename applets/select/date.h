/* date.h: dates and times of day as people write them. */
#pragma once

#include "text.h"

#define DAY_SECONDS 86400

enum date_order {
    DAY_FIRST,
    MONTH_FIRST,
    YEAR_FIRST,
    DATE_ORDERS,
};

struct day {
    int year, month, day;
};

struct date {
    unsigned orders; /* a bit for each order in which the text is a date */
    struct day in[DATE_ORDERS];
    char separator; /* of a date whose spelling leaves the order open, or zero */
    bool has_short_year, is_month, is_time_only, has_zone;
    int seconds, nanoseconds; /* since midnight */
    int zone;                 /* seconds east of UTC */
};

/* False if the text is not a date or a time in any order. */
bool date_read(struct text text, struct date *date);

/* Reads a whole string such as UTC or +05:30. */
bool date_read_zone(const char *text, int *zone);

/* Seconds since 1970 by the date's own clock. A two-digit year falls in the hundred years that
 * start with `first_year`. */
int64_t date_seconds(const struct date *date, enum date_order order, int first_year);
