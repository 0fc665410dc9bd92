/* condition.c: the text of a `where`, and the kind of its value. */
#include <stdio.h>
#include <time.h>

#include "select.h"

#define SHORTEST_PHONE_NUMBER 8

struct sign {
    const char *typed, *meant;
    unsigned outcomes;
};

/* A spelling stands before any other that it starts with. */
static const struct sign signs[] = {
    {"<=", "<=", LESS | EQUAL},
    {"=<", "<=", LESS | EQUAL},
    {"≤", "<=", LESS | EQUAL},
    {">=", ">=", GREATER | EQUAL},
    {"=>", ">=", GREATER | EQUAL},
    {"≥", ">=", GREATER | EQUAL},
    {"!==", "!=", LESS | GREATER},
    {"!=", "!=", LESS | GREATER},
    {"<>", "!=", LESS | GREATER},
    {"≠", "!=", LESS | GREATER},
    {"===", "=", EQUAL},
    {"==", "=", EQUAL},
    {"=", "=", EQUAL},
    {"<", "<", LESS},
    {">", ">", GREATER},
};

static const struct sign *find_sign(const char **at)
{
    for (; **at; ++*at)
        for (size_t i = 0; i < VIOLA_COUNT_OF(signs); i++)
            if (strncmp(*at, signs[i].typed, strlen(signs[i].typed)) == 0)
                return &signs[i];
    return NULL;
}

static bool is_named_by(struct viola_stream *stream, const char *key, struct text name)
{
    const char *given;

    for (size_t i = 0; (given = viola_argument(stream, key, i)); i++)
        if (text_matches(trim_spaces(text_of(given)), name))
            return true;
    return false;
}

static void prepare_text(struct condition *condition)
{
    struct text value = condition->value;

    condition->kind = KIND_TEXT;
    condition->is_ascii = true;
    for (size_t i = 0; i < value.length; i++)
        condition->is_ascii &= (int8_t)value.start[i] >= 0;
    condition->value = text_normalize(value, true, condition->forms[0]);
    condition->decomposed = text_normalize(value, false, condition->forms[1]);
}

static void prepare_date(struct condition *condition)
{
    const struct date *date = &condition->date;
    int year = date->in[0].year;

    condition->kind = KIND_DATE;
    if (date->separator || date->has_short_year || date->is_time_only || year <= 1000 ||
        year >= 9999 || (date->is_month && !condition->is_ordering))
        return;
    for (int i = 0; i < 2; i++) {
        time_t time = date_seconds(date, 0, 0) + (time_t)(i ? 3 : -3) * DAY_SECONDS;

        strftime(condition->days_around[i], ISO_LENGTH + 1, "%F", gmtime(&time));
    }
}

/* A quarter, a week or a season, such as 2026-Q1, 2026W05 or 2025/26. */
static bool is_period(struct text value)
{
    return value.length >= 6 && value.length <= 8 && strspn(value.start, "0123456789") == 4 &&
           strchr("-/ QWH", value.start[4]) && is_digit(value.start[value.length - 1]);
}

/* As text, a value such as 10 kg or Feb-25 would be in another order than was meant. */
static bool has_other_order(struct text value)
{
    char with_day[LONGEST_FOLDED];
    struct date date;

    snprintf(with_day, sizeof(with_day), "1 %.*s", (int)text_cut(value, 40), value.start);
    return (value.length && is_digit(*value.start)) || date_read(text_of(with_day), &date);
}

static int choose_kind(struct viola_stream *stream, struct condition *condition)
{
    struct text value = condition->value;
    const struct number *number = &condition->number;
    bool is_number = number_read(value, &condition->number), has_clear_point;
    bool wants_number = is_named_by(stream, "number", condition->name);
    /* A postcode or a phone number is text, though it looks like a number. */
    bool is_code = number->may_be_code ||
                   (value.length >= SHORTEST_PHONE_NUMBER && value.start[0] == '+') ||
                   text_is_among(value, "inf|infinity");

    prepare_text(condition);
    condition->is_kind_stated = wants_number;
    if (is_named_by(stream, "text", condition->name))
        return 0;
    if (is_number && !number->is_abbreviated &&
        (wants_number || condition->is_ordering || !is_code)) {
        condition->kind = KIND_NUMBER;
        condition->is_plain = read_plain_number(value, &condition->plain, &has_clear_point);
    } else if (wants_number) {
        return viola_refuse(stream, "'%.*s' is not a number; write it in digits", SHOWN(value));
    } else if (!is_number && date_read(value, &condition->date)) {
        prepare_date(condition);
    } else if (condition->is_ordering && is_period(value)) {
        condition->kind = KIND_PERIOD;
    } else if (condition->is_ordering && (is_number || has_other_order(value))) {
        return viola_refuse(stream,
                            "'%.*s' is neither a number nor a date; write it as in 1000 or "
                            "2026-01-31, or give %s to compare text",
                            SHOWN(value), argument_for("text", condition->name).text);
    } else if (!condition->is_ordering && text_is_among(value, "true|false|yes|no") &&
               !text_equals(value, text_of("NO"))) { /* which is Norway */
        condition->kind = KIND_BOOLEAN;
        condition->truth = text_is_among(value, "true|yes");
    } else {
        condition->needs_text =
            (condition->is_ordering && value.length) || (is_number && number->is_abbreviated);
    }
    return 0;
}

/* Whether the value's first character more likely belongs to a mistyped operator. */
static bool is_mistyped(const struct sign *sign, struct text value, bool is_text)
{
    if (strcmp(sign->typed, "=>") == 0 || strcmp(sign->typed, "=<") == 0)
        return is_text || !is_number_or_date(value);
    return strcmp(sign->typed, "==") != 0 && strcmp(sign->typed, "!=") != 0 && value.length &&
           strchr("<>=!~", value.start[0]);
}

int condition_parse(struct viola_stream *stream, struct condition *condition, const char *text)
{
    const char *at = text;
    const struct sign *sign = find_sign(&at);

    condition->name = trim_spaces((struct text){text, (size_t)(at - text)});
    if (!sign || !condition->name.length)
        return viola_refuse(stream,
                            "'%.80s' is not a condition; write one as in where='total>=100', and "
                            "quote a value that has spaces",
                            text);

    /* In tag=<b>, the bracket is part of the value. */
    bool is_tag = strncmp(at, "=<", 2) == 0 && at[strlen(at) - 1] == '>';
    if (is_tag)
        sign = find_sign(&(const char *){"="});
    condition->value = trim_spaces(text_of(at + strlen(sign->typed)));
    if (!is_tag &&
        is_mistyped(sign, condition->value, is_named_by(stream, "text", condition->name)))
        return viola_refuse(stream,
                            "'%.80s' has an unclear operator; use =, !=, <, <=, > or >=, and == "
                            "before a value that starts with such a sign",
                            text);
    condition->sign = sign->meant;
    condition->outcomes = sign->outcomes;
    condition->is_ordering = sign->outcomes != EQUAL && sign->outcomes != (LESS | GREATER);
    return choose_kind(stream, condition);
}
