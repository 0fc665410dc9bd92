/* compare.c: a cell against a condition. A cell is refused only if its readings disagree. */
#include <viola/math.h>

#include "condition.h"

#define STYLES 3
#define EXACT_DIGITS 15
#define POINT (1u << DECIMAL_POINT)
#define COMMA (1u << DECIMAL_COMMA)
/* Spreadsheets start the two-digit years at the first, and POSIX at the second. */
#define EARLY_FIRST_YEAR 1930
#define LATE_FIRST_YEAR 1969
/* Spreadsheets round a number of this many digits to a few, as in 1.23457E+11. */
#define ROUNDED_LENGTH 12

/* The verdict for each style of the cell and each style of the value. */
struct readings {
    unsigned cell_styles, value_styles;
    enum verdict verdicts[STYLES][STYLES];
};

static bool has_byte(struct text text, uint8_t least, uint8_t most)
{
    for (size_t i = 0; i < text.length; i++)
        if ((uint8_t)text.start[i] >= least && (uint8_t)text.start[i] <= most)
            return true;
    return false;
}

bool is_missing(const struct format *format, struct text cell)
{
    for (const char *const *word = format->missing; *word; word++)
        if (text_matches(cell, text_trim(text_of(*word))))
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

static inline enum verdict judge(const struct condition *condition, int64_t order)
{
    return condition->outcomes & (order < 0 ? LESS : order > 0 ? GREATER : EQUAL) ? PASSES : FAILS;
}

static enum verdict judge_missing(const struct condition *condition)
{
    return condition->is_ordering ? FAILS : judge(condition, 1);
}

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

/* An argument settles only what has the stated style among its readings. */
static unsigned prefer(unsigned styles, unsigned stated)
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

/* `followed` has the styles of the column in which the value is read as the cells are. */
static enum verdict decide(struct condition *condition, const struct readings *readings,
                           unsigned followed)
{
    unsigned cell = readings->cell_styles, value = readings->value_styles;
    unsigned left = ALL_STYLES & ~condition->evidence.ruled_out;
    enum verdict verdict = agree(readings, cell, value);

    if (verdict != UNKNOWN_STYLE)
        return verdict;

    bool needs_cell_style = false;
    for (int j = 0; j < STYLES; j++)
        needs_cell_style |= value >> j & 1 && agree(readings, cell, 1u << j) == UNKNOWN_STYLE;
    if (!needs_cell_style && !followed)
        return UNCLEAR_VALUE;
    if (!left)
        return MIXED_STYLES;
    verdict = agree(readings, prefer(cell, left), left & ~followed ? value : prefer(value, left));
    if (verdict == UNKNOWN_STYLE)
        return __builtin_popcount(left) == 1 ? UNCLEAR_VALUE : UNKNOWN_STYLE;
    condition->evidence.is_relied_on = true;
    return verdict;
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

static unsigned marks_ruled_out(const struct number *number)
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
    if (!condition->is_ordering && !order && cell->may_be_code)
        return MAY_BE_CODE;
    if (!condition->is_ordering && cell->has_exponent && is_rounded_from(a, b))
        return LOST_DIGITS;
    return verdict;
}

static enum verdict test_other_than_number(const struct condition *condition, struct text cell)
{
    struct date date;

    if (condition->is_ordering ||
        (condition->value.length == 8 && date_read(cell, &date) && !date.has_short_year))
        return OTHER_KIND;
    if (condition->is_plain && text_is_among(cell, "true|false"))
        return judge(condition, condition->plain != text_is_among(cell, "true"));
    return judge(condition, 1);
}

__attribute__((noinline)) static enum verdict
test_number(struct condition *condition, const struct format *format, struct text cell)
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

/* A two-digit year is first only between dashes, unless the arguments say so. */
static unsigned orders_of(const struct date *date, const struct format *format)
{
    unsigned orders = prefer(date->orders, format->orders);

    return date->separator && date->separator != '-' ? prefer(orders, ~(1u << YEAR_FIRST)) : orders;
}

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

__attribute__((noinline)) static enum verdict
test_date(struct condition *condition, const struct format *format, struct text cell)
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

    struct readings readings = {orders_of(&date, format), orders_of(value, format)};
    /* A later 99/12/31 would show that the year of 25/03/04 was first after all. */
    condition->evidence.is_relied_on |= !format->orders && date.orders != readings.cell_styles;
    if (!learn(condition, format->orders ? 0 : ALL_STYLES & ~readings.cell_styles))
        return MIXED_STYLES;
    if (text_equals(cell, condition->value))
        return judge(condition, 0);

    bool is_spelled_alike = value->separator && value->separator == date.separator;
    if (!date.separator)
        readings.cell_styles = 1;
    if (!value->separator || (value->separator == '.' && !is_spelled_alike))
        readings.value_styles = prefer(readings.value_styles, 1u << DAY_FIRST);
    for (int i = 0; i < DATE_ORDERS; i++)
        for (int j = 0; j < DATE_ORDERS; j++)
            if (readings.cell_styles >> i & readings.value_styles >> j & 1)
                readings.verdicts[i][j] = compare_in_centuries(condition, format, &date, i, j);
    return decide(condition, &readings, is_spelled_alike ? ALL_STYLES : 0);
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
        return date_read(cell, &date) ? ALL_STYLES & ~orders_of(&date, format) : 0;
    /* For text, the only question is whether the column has any. */
    return is_number_or_date(cell) ? 0 : ALL_STYLES & ~1u;
}

unsigned condition_usual_style(const struct condition *condition, struct text cell, char separator)
{
    struct date date;

    if (condition->kind == KIND_DATE)
        return date_read(cell, &date) && date.separator == '.' ? 1u << DAY_FIRST : 0;
    if (condition->kind != KIND_NUMBER || memchr(cell.start, ',', cell.length) ||
        memchr(condition->value.start, ',', condition->value.length))
        return 0;
    /* Where the comma is the decimal mark, files are saved with other separators. */
    return separator == ',' ? POINT : 0;
}
