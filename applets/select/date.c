/* date.c: strptime() takes one known format, and cannot say in which orders a text is a date. */
#include "date.h"

#include <ctype.h>
#include <strings.h>
#include <viola/math.h>

#define HOUR 3600
#define ANY_ORDER ((1u << DATE_ORDERS) - 1)

/* A year, a month or a day. */
struct part {
    int value;
    int digits; /* zero for the name of a month */
};

static const char *const months[] = {"january",   "february", "march",    "april",
                                     "may",       "june",     "july",     "august",
                                     "september", "october",  "november", "december"};
static const char *const weekdays[] = {"monday", "tuesday",  "wednesday", "thursday",
                                       "friday", "saturday", "sunday"};

static bool take_word(const char **at, const char *word)
{
    size_t length = strlen(word);

    if (tolower((uint8_t) * *at) != (uint8_t)*word || strncasecmp(*at, word, length) != 0 ||
        isalpha((uint8_t)(*at)[length]))
        return false;
    *at += length;
    return true;
}

/* Takes a name, which may be cut to three letters. Returns its number from 1, or zero. */
static int take_name(const char **at, const char *const *names, int count)
{
    size_t length = 0;

    while (isalpha((uint8_t)(*at)[length]))
        length++;
    for (int i = 0; length >= 3 && i < count; i++) {
        if (strncasecmp(*at, names[i], length) == 0) {
            *at += length;
            return i + 1;
        }
    }
    return 0;
}

static struct part take_digits(const char **at, int most)
{
    struct part part = {0};

    for (; part.digits < most && is_digit(**at); part.digits++)
        part.value = 10 * part.value + (*(*at)++ - '0');
    return part;
}

static void skip(const char **at, const char *characters)
{
    *at += strspn(*at, characters);
}

bool date_read_zone(const char *text, int *zone)
{
    static const struct {
        const char *name;
        int hours;
    } names[] = {{"z", 0},    {"utc", 0},  {"gmt", 0},  {"cet", 1},  {"cest", 2},
                 {"eet", 2},  {"eest", 3}, {"jst", 9},  {"est", -5}, {"edt", -4},
                 {"mst", -7}, {"mdt", -6}, {"pst", -8}, {"pdt", -7}};

    for (size_t i = 0; i < VIOLA_COUNT_OF(names); i++) {
        if (strcasecmp(text, names[i].name) == 0) {
            *zone = names[i].hours * HOUR;
            return true;
        }
    }
    if (!take_word(&text, "utc"))
        take_word(&text, "gmt");
    if (*text != '+' && *text != '-')
        return false;

    int sign = *text++ == '-' ? -1 : 1;
    struct part hours = take_digits(&text, 2);
    text += *text == ':';

    struct part minutes = take_digits(&text, 2);
    *zone = sign * (hours.value * HOUR + minutes.value * 60);
    return !*text && hours.digits && hours.value <= 14 && minutes.digits != 1 && minutes.value < 60;
}

/* CST and IST each name several zones. */
static bool is_zone_name(const char *text)
{
    size_t length = strspn(text, "ABCDEFGHIJKLMNOPQRSTUVWXYZ");

    return length >= 3 && length <= 5 && !text[length];
}

/* A zone may be followed by its name, as in "+0100 CET" and "+01:00[Europe/Paris]". A time whose
 * zone is not known counts as one without a zone. */
static bool read_ending(const char *at, struct date *date)
{
    char zone[LONGEST_FOLDED + 1] = "";
    size_t length = strcspn(at, " [");
    const char *name = at + length + strspn(at + length, " ");

    if (!*at)
        return true;
    memcpy(zone, at, length);
    date->has_zone = date_read_zone(zone, &date->zone);
    if (!date->has_zone)
        return is_zone_name(at);
    return !*name || *name == '[' || *name == '(' || is_zone_name(name);
}

/* Reads the rest of the string. After a date, 10.30 and 1030 are times too. */
static bool read_time(const char *at, struct date *date)
{
    const char *marks = date->is_time_only ? ":" : ":.";
    struct part hours = take_digits(&at, 2), minutes = {0}, seconds = {0};

    at += *at && strchr(marks, *at);
    minutes = take_digits(&at, 2);
    at += *at && strchr(marks, *at);
    seconds = take_digits(&at, 2);
    if (seconds.digits && (*at == '.' || *at == ',')) {
        at++;

        struct part fraction = take_digits(&at, 9);
        for (date->nanoseconds = fraction.value; fraction.digits < 9; fraction.digits++)
            date->nanoseconds *= 10;
        skip(&at, "0123456789");
    }
    skip(&at, " ");

    bool is_pm = take_word(&at, "pm") || take_word(&at, "p.m.");
    if (is_pm || take_word(&at, "am") || take_word(&at, "a.m.")) {
        if (hours.value > 12)
            return false;
        hours.value = hours.value % 12 + 12 * is_pm;
    } else if (!minutes.digits) {
        return false;
    }
    skip(&at, " ");
    date->seconds = hours.value * HOUR + minutes.value * 60 + seconds.value;
    return hours.digits && (hours.value <= 24 || date->is_time_only) && minutes.digits != 1 &&
           minutes.value < 60 && seconds.digits != 1 && seconds.value <= 60 &&
           read_ending(at, date);
}

/* Notes the day under each of the orders, if the calendar has it. */
static void offer(struct date *date, unsigned orders, struct part year, struct part month,
                  struct part day)
{
    static const int lengths[] = {31, 29, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31};

    if ((year.digits != 2 && year.digits != 4) || month.digits > 2 || !day.digits ||
        day.digits > 2 || month.value < 1 || month.value > 12 || day.value < 1 ||
        day.value > lengths[month.value - 1])
        return;
    date->has_short_year = year.digits == 2;
    date->orders |= orders;
    for (int order = 0; order < DATE_ORDERS; order++)
        if (orders & 1u << order)
            date->in[order] = (struct day){year.value, month.value, day.value};
}

static void arrange(struct date *date, const struct part *parts, int count, char separator)
{
    struct part a = parts[0], b = parts[1], c = parts[2];

    if (count == 1 && a.digits == 8) {
        offer(date, ANY_ORDER, (struct part){a.value / 10000, 4},
              (struct part){a.value / 100 % 100, 2}, (struct part){a.value % 100, 2});
    } else if (count == 2 && (a.digits == 4 || b.digits == 4)) {
        date->is_month = true;
        offer(date, ANY_ORDER, a.digits == 4 ? a : b, a.digits == 4 ? b : a, (struct part){1, 1});
    } else if (count < 3) {
        return;
    } else if (a.digits == 4) {
        offer(date, ANY_ORDER, a, b, c);
    } else if (!a.digits || !b.digits) {
        offer(date, ANY_ORDER, c, a.digits ? b : a, a.digits ? a : b);
    } else {
        date->separator = separator;
        offer(date, 1u << DAY_FIRST, c, b, a);
        offer(date, 1u << MONTH_FIRST, c, a, b);
        offer(date, 1u << YEAR_FIRST, a, b, c);
    }
}

bool date_read(struct text text, struct date *date)
{
    char folded[LONGEST_FOLDED + 1], separator = 0;
    const char *at = folded;
    struct part parts[3] = {0};
    int count = 0;

    *date = (struct date){0};
    if (!text_fold(text, folded))
        return false;
    if (is_digit(*at) && at[strspn(at, "0123456789")] == ':') {
        date->is_time_only = true;
        date->orders = ANY_ORDER;
        return read_time(at, date);
    }
    if (take_name(&at, weekdays, VIOLA_COUNT_OF(weekdays)))
        skip(&at, "., ");
    for (; count < 3 && *at; count++) {
        parts[count] = take_digits(&at, 8);
        if (!parts[count].digits)
            parts[count].value = take_name(&at, months, VIOLA_COUNT_OF(months));
        if (!parts[count].digits && !parts[count].value)
            return false;
        if (!count)
            separator = *at;
        for (const char *const *suffix =
                 (const char *const[]){"st", "nd", "rd", "th", "年", "月", "日", NULL};
             *suffix && !take_word(&at, *suffix);)
            suffix++;
        skip(&at, count < 2 ? "-/., " : "., ");
        if (parts[count].digits == 8) {
            count++;
            break;
        }
    }
    arrange(date, parts, count, separator);
    if (!*at)
        return date->orders;
    if (!take_word(&at, "at"))
        skip(&at, "Tt_:");
    skip(&at, " ");
    return date->orders && read_time(at, date);
}

int64_t date_seconds(const struct date *date, enum date_order order, int first_year)
{
    struct day day = date->in[order];

    if (date->is_time_only)
        return date->seconds;
    if (date->has_short_year)
        day.year = first_year + (day.year + 100 - first_year % 100) % 100;

    /* Years start in March here, which puts the leap day last. timegm() is many times slower. */
    int64_t year = day.year + 400 - (day.month <= 2), month = (day.month + 9) % 12;
    int64_t days =
        365 * year + year / 4 - year / 100 + year / 400 + (153 * month + 2) / 5 + day.day;
    const int64_t start_of_1970 = 865566;
    return (days - start_of_1970) * DAY_SECONDS + date->seconds;
}
