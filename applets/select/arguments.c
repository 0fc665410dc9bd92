/* arguments.c: the applet's arguments. */
#include <stdlib.h>
#include <strings.h>

#include "select.h"

/* Gives the place of the argument among the words, from 1, or zero if it is not given. */
static int read_choice(struct viola_stream *stream, const char *key, const char *const words[4],
                       unsigned *choice)
{
    const char *given = viola_argument(stream, key, 0);

    *choice = 0;
    for (unsigned i = 0; given && words[i]; i++)
        if (strcasecmp(given, words[i]) == 0)
            *choice = i + 1;
    if (!given || *choice)
        return 0;
    return viola_refuse(stream, "'%s' is %s%s%s or %s, not '%.40s'", key, words[0],
                        words[2] ? ", " : "", words[2] ? words[1] : "", words[words[2] ? 2 : 1],
                        given);
}

static int read_choices(struct viola_stream *stream, struct select *select)
{
    unsigned mark = 0, order = 0, quoting = 0, footers = 0;

    if (read_choice(stream, "decimal", (const char *[4]){"point", "comma"}, &mark) ||
        read_choice(stream, "dates", (const char *[4]){"dmy", "mdy", "ymd"}, &order) ||
        read_choice(stream, "quotes", (const char *[4]){"multiline", "line"}, &quoting) ||
        read_choice(stream, "footers", (const char *[4]){"drop", "keep"}, &footers))
        return -EINVAL;
    select->format.marks = 1u << mark >> 1;
    select->format.orders = 1u << order >> 1;
    select->reader.dialect.quoting = quoting;
    select->footers = footers;
    return 0;
}

static int read_layout(struct viola_stream *stream, struct select *select)
{
    const char *separator = viola_argument(stream, "separator", 0);
    const char *skip = viola_argument(stream, "skip", 0);
    char *end = "";

    if (separator && (strcasecmp(separator, "tab") == 0 || strcmp(separator, "\\t") == 0))
        separator = "\t";
    if (separator && (strlen(separator) != 1 || strchr("\"\r\n", *separator)))
        return viola_refuse(stream, "the separator is one character, or 'tab'");
    select->reader.dialect.separator = (char)(separator ? *separator : 0);
    select->has_skip = skip;
    select->lines_to_skip = skip ? strtoull(skip, &end, 10) : 0;
    return *end || (skip && *skip == '-') ? viola_refuse(stream, "'skip' is a number of lines") : 0;
}

static int read_format(struct viola_stream *stream, struct format *format)
{
    const char *zone = viola_argument(stream, "zone", 0);
    const char *year = viola_argument(stream, "first-year", 0);

    if (zone)
        format->zone_rule = strcasecmp(zone, "ignore") == 0 ? ZONE_IGNORED : ZONE_GIVEN;
    if (zone && format->zone_rule == ZONE_GIVEN && !date_read_zone(zone, &format->zone))
        return viola_refuse(stream, "'zone' is UTC, an offset such as +02:00, or ignore");
    if (year && (strlen(year) != 4 || strspn(year, "0123456789") != 4 || *year == '0'))
        return viola_refuse(stream, "'first-year' is a year of four digits");
    format->first_year = year ? (int)strtol(year, NULL, 10) : 0;
    if (viola_argument(stream, "missing", MOST_MISSING_WORDS))
        return viola_refuse(stream, "it takes 'missing' at most %d times", MOST_MISSING_WORDS);
    for (size_t i = 0; i < MOST_MISSING_WORDS; i++)
        format->missing[i] = viola_argument(stream, "missing", i);
    return 0;
}

static int read_encoding(struct viola_stream *stream, struct reader *reader)
{
    const char *name = viola_argument(stream, "encoding", 0);

    if (!name)
        return 0;
    /* A suffix such as //IGNORE would hide invalid text. */
    if (*name && !strchr(name, '/')) {
        reader->converter = iconv_open("UTF-8", name);
        reader->encoding = (intptr_t)reader->converter == -1 ? NULL : name;
    }
    if (!reader->encoding)
        return viola_refuse(stream, "'encoding' is a name that 'iconv -l' lists, not '%.40s'",
                            name);
    return 0;
}

/* A misspelled column would otherwise have no effect, and nobody would notice. */
static int check_compared(struct viola_stream *stream, const struct select *select, const char *key)
{
    const char *name;

    for (size_t i = 0; (name = viola_argument(stream, key, i)); i++) {
        bool is_compared = false;

        for (size_t j = 0; j < select->condition_count; j++)
            is_compared |= text_matches(select->conditions[j].name, trim_spaces(text_of(name)));
        if (!is_compared)
            return viola_refuse(stream, "'%s' names '%.80s', which no 'where' compares", key, name);
    }
    return 0;
}

int arguments_read(struct viola_stream *stream)
{
    struct select *select = viola_applet_state(stream);
    int err = 0;

    for (const char *text;
         !err && (text = viola_argument(stream, "where", select->condition_count));) {
        if (select->condition_count == MOST_CONDITIONS)
            return viola_refuse(stream, "it takes at most %d conditions", MOST_CONDITIONS);
        err = condition_parse(stream, &select->conditions[select->condition_count++], text);
    }
    err = err ? err : check_compared(stream, select, "text");
    err = err ? err : check_compared(stream, select, "number");
    err = err ? err : read_choices(stream, select);
    err = err ? err : read_layout(stream, select);
    err = err ? err : read_format(stream, &select->format);
    return err ? err : read_encoding(stream, &select->reader);
}
