/* units.c: exact decimal arithmetic, so that "1.5T" never passes through a float. */
#include "base/units.h"

#include <ctype.h>
#include <stdio.h>
#include <string.h>
#include <strings.h>

#include "base/text.h"

__extension__ typedef unsigned __int128 wide;

/* digits / divisor, followed by a unit. */
struct decimal {
    wide digits;
    uint64_t divisor;
    const char *unit;
};

static bool parse_decimal(const char *text, struct decimal *decimal)
{
    bool in_fraction = false;

    *decimal = (struct decimal){.divisor = 1};
    if (!isdigit((uint8_t)*text))
        return false;
    for (;; text++) {
        if (*text == '.' && !in_fraction && isdigit((uint8_t)text[1])) {
            in_fraction = true;
            continue;
        }
        if (!isdigit((uint8_t)*text))
            break;
        if (in_fraction && decimal->divisor > UINT64_MAX / 10)
            return false;
        /* A number that has passed every valid value stops growing, and scale() refuses it. */
        if (decimal->digits <= UINT64_MAX)
            decimal->digits = decimal->digits * 10 + (unsigned)(*text - '0');
        decimal->divisor *= in_fraction ? 10 : 1;
    }
    decimal->unit = text + text_count_blanks(text);
    return true;
}

static int scale(const char *text, const struct decimal *decimal, uint64_t unit, uint64_t *result,
                 struct error *error)
{
    if (decimal->digits > UINT64_MAX || decimal->digits * unit / decimal->divisor > INT64_MAX)
        return FAIL(error, ERANGE, "'%.64s' is too large", text);
    *result = (uint64_t)(decimal->digits * unit / decimal->divisor);
    return 0;
}

/* In much of the world 1.500G is fifteen hundred. */
static int check_point(const char *text, const struct decimal *decimal, struct error *error)
{
    int whole = (int)strcspn(text, ".");

    if (decimal->divisor != 1000 || whole > 3 || *text == '0')
        return 0;
    return FAIL(error, EDOM,
                "'%.64s' can be read two ways; write %.*s%.3s%s, or %.*s0%s for the fraction", text,
                whole, text, text + whole + 1, decimal->unit, whole + 4, text, decimal->unit);
}

/* Zero for an unknown unit. */
static uint64_t size_unit(const char *unit)
{
    static const char prefixes[] = "kmgtpe";

    if (!*unit || strcasecmp(unit, "b") == 0)
        return 1;
    const char *prefix = strchr(prefixes, tolower((uint8_t)*unit));
    bool is_decimal = strcasecmp(unit + 1, "b") == 0;
    if (!prefix || !(is_decimal || !unit[1] || strcasecmp(unit + 1, "ib") == 0))
        return 0;

    uint64_t bytes = 1;
    for (const char *step = prefixes; step <= prefix; step++)
        bytes *= is_decimal ? 1000 : 1024;
    return bytes;
}

int parse_size(const char *text, uint64_t *bytes, struct error *error)
{
    struct decimal decimal;
    uint64_t unit = parse_decimal(text, &decimal) ? size_unit(decimal.unit) : 0;

    if (!unit)
        return FAIL(error, EINVAL, "'%.64s' is not a size; write it like 4096, 64K, 1.5T or 500GB",
                    text);
    if (unit == 1 && decimal.divisor > 1)
        return FAIL(error, EINVAL, "'%.64s' is not a whole number of bytes; add a unit, as in 1.5G",
                    text);
    int err = scale(text, &decimal, unit, bytes, error);
    /* "1.1G" is no whole number of bytes either, but its writer means a disk of about that size. */
    if (!err && decimal.digits * unit % decimal.divisor)
        *bytes = align_up(*bytes, 512);
    return err ? err : check_point(text, &decimal, error);
}

int parse_number(const char *text, uint64_t *number, struct error *error)
{
    struct decimal decimal;

    if (!parse_decimal(text, &decimal) || decimal.divisor > 1 || *decimal.unit)
        return FAIL(error, EINVAL, "'%.64s' is not a whole number", text);
    return scale(text, &decimal, 1, number, error);
}

int parse_duration(const char *text, uint64_t *nanoseconds, struct error *error)
{
    const uint64_t second = 1000000000;
    const struct {
        const char *name;
        uint64_t nanoseconds;
    } units[] = {{"", second},         {"us", 1000},         {"ms", 1000000},
                 {"s", second},        {"m", 60 * second},   {"min", 60 * second},
                 {"h", 3600 * second}, {"d", 86400 * second}};
    struct decimal decimal;
    bool is_number = parse_decimal(text, &decimal);

    for (size_t i = 0; is_number && i < COUNT_OF(units); i++) {
        if (strcasecmp(decimal.unit, units[i].name) != 0)
            continue;

        int err = scale(text, &decimal, units[i].nanoseconds, nanoseconds, error);
        return err ? err : check_point(text, &decimal, error);
    }
    return FAIL(error, EINVAL, "'%.64s' is not a duration; write it like 250ms, 30s, 5min or 2h",
                text);
}

int parse_bool(const char *text, bool *value, struct error *error)
{
    static const char *const words[] = {"no", "yes", "false", "true", "off", "on", "0", "1"};

    for (size_t i = 0; i < COUNT_OF(words); i++) {
        if (strcasecmp(text, words[i]) == 0) {
            *value = i % 2;
            return 0;
        }
    }
    return FAIL(error, EINVAL, "'%.64s' is neither yes nor no", text);
}

struct size_text format_size(uint64_t bytes)
{
    static const char *const units[] = {"B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"};
    struct size_text result;
    double value = (double)bytes;
    size_t unit = 0;

    for (; value >= 1024; unit++)
        value /= 1024;
    int decimals = value == (double)(uint64_t)value ? 0 : 1;
    snprintf(result.text, sizeof(result.text), "%.*f %s", decimals, value, units[unit]);
    return result;
}
