/* refusal.c: why a row can be read two ways, and which argument settles that. */
#include <ctype.h>
#include <stdarg.h>
#include <stdio.h>

#include "select.h"

struct complaint {
    char text[600];
};

__attribute__((format(printf, 2, 3))) static void say(struct complaint *complaint,
                                                      const char *format, ...)
{
    va_list arguments;

    va_start(arguments, format);
    vsnprintf(complaint->text, sizeof(complaint->text), format, arguments);
    va_end(arguments);
}

struct argument argument_for(const char *key, struct text value)
{
    const char *quote = "";
    struct argument argument;

    for (size_t i = 0; i < value.length; i++)
        if (!isalnum((uint8_t)value.start[i]) && !strchr("_-./", value.start[i]))
            quote = memchr(value.start, '\'', value.length) ? "\"" : "'";
    snprintf(argument.text, sizeof(argument.text), "%s=%s%.*s%s", key, quote,
             (int)text_cut(value, 160), value.start, quote);
    return argument;
}

static struct argument where_with(const struct condition *condition, struct text value)
{
    char text[160];

    snprintf(text, sizeof(text), "%.*s%s%.*s", SHOWN(condition->name), condition->sign,
             SHOWN(value));
    return argument_for("where", text_of(text));
}

static void explain_kind(const struct condition *condition, struct text cell,
                         struct complaint *complaint)
{
    const struct date *date = &condition->date;
    const char *kind = condition->kind == KIND_NUMBER              ? "a number"
                       : condition->kind == KIND_PERIOD            ? "a period in the same spelling"
                       : date->is_time_only                        ? "a time of day"
                       : date->is_month && !condition->is_ordering ? "a month"
                                                                   : "a date";

    if (is_number_or_date(cell) || cell.length > LONGEST_FOLDED)
        say(complaint,
            "is not %s, as '%.*s' is; write the value as the column has it, or give %s to compare "
            "text",
            kind, SHOWN(condition->value), argument_for("text", condition->name).text);
    else
        say(complaint, "is not %s; give %s if it stands for no value, or %s to compare text", kind,
            argument_for("missing", cell).text, argument_for("text", condition->name).text);
}

/* Spells the value in the two ways that leave no doubt. */
static void explain_value(const struct condition *condition, struct complaint *complaint)
{
    struct text value = condition->value;
    char whole[LONGEST_FOLDED + 2] = "", fraction[LONGEST_FOLDED + 2] = "";

    if (condition->kind == KIND_DATE) {
        say(complaint,
            "cannot be compared with '%.*s', as that can be read two ways; write the value as in "
            "2026-01-31, or give dates=dmy or dates=mdy%s",
            SHOWN(value), condition->date.has_short_year ? " or dates=ymd" : "");
        return;
    }
    text_fold(value, whole);

    char *mark = whole + strcspn(whole, ".,");
    if (strlen(mark) >= 4) {
        snprintf(fraction, sizeof(fraction), "%.*s.%.3s0%s", (int)(mark - whole), whole, mark + 1,
                 mark + 4);
        memmove(mark, mark + 1, strlen(mark));
    }
    say(complaint, "cannot be compared with '%.*s', as that can be read two ways; write %s or %s",
        SHOWN(value), where_with(condition, text_of(whole)).text,
        where_with(condition, text_of(fraction)).text);
}

static void explain_style(const struct condition *condition, struct text cell, bool is_mixed,
                          struct complaint *complaint)
{
    const char *problem =
        !is_mixed ? "can be read two ways"
        : condition->evidence.is_relied_on
            ? "is written another way than the cells above, so some of those can be read two ways"
            : "can be read two ways, and its column has both";

    struct date date;

    if (condition->kind == KIND_TEXT)
        say(complaint,
            "is a number or a date like the rest of its column, while '%.*s' is not; write the "
            "value as in 1000 or 2026-01-31, or give %s to compare text",
            SHOWN(condition->value), argument_for("text", condition->name).text);
    else if (condition->kind == KIND_DATE)
        say(complaint, "%s; give dates=dmy or dates=mdy%s", problem,
            date_read(cell, &date) && date.has_short_year ? " or dates=ymd" : "");
    else if (is_mixed || memchr(cell.start, '.', cell.length) ||
             memchr(cell.start, ',', cell.length))
        say(complaint, "%s; give decimal=point or decimal=comma", problem);
    else
        explain_value(condition, complaint);
}

static void explain(const struct condition *condition, struct text cell, enum verdict verdict,
                    struct complaint *complaint)
{
    struct argument as_text = argument_for("text", condition->name);
    struct argument as_number = argument_for("number", condition->name);

    switch (verdict) {
    case OTHER_KIND:
        explain_kind(condition, cell, complaint);
        break;
    case UNCLEAR_VALUE:
        explain_value(condition, complaint);
        break;
    case MAY_BE_CODE:
        say(complaint, "may be a code or a number; give %s or %s", as_text.text, as_number.text);
        break;
    case HAS_UNIT:
        say(complaint,
            "may be '%.*s' with a unit; write %s to mean this cell, or give %s if it is another "
            "value",
            SHOWN(condition->value), where_with(condition, cell).text, as_text.text);
        break;
    case LOST_DIGITS:
        say(complaint,
            "may be '%.*s' with digits lost; save the column as text, or give %s to take it as it "
            "is",
            SHOWN(condition->value), as_number.text);
        break;
    case UNCLEAR_PERCENT:
        say(complaint,
            "can be compared with '%.*s' in two ways; write the value %s a percent sign, or give "
            "%s to read 25%% as 0.25",
            SHOWN(condition->value), condition->number.is_percent ? "without" : "with",
            as_number.text);
        break;
    case OTHER_CURRENCY:
        say(complaint, "names another currency than '%.*s'; give %s to compare the amounts alone",
            SHOWN(condition->value), as_number.text);
        break;
    case UNKNOWN_ZONE:
        say(complaint,
            "cannot be compared with '%.*s', as only one of them has a time zone; give the "
            "other's, as in zone=UTC or zone=+02:00, or give zone=ignore",
            SHOWN(condition->value));
        break;
    case UNKNOWN_CENTURY:
        say(complaint,
            "compares differently in two centuries; give the earliest year that two digits stand "
            "for, as in first-year=1930 or first-year=2000");
        break;
    default:
        explain_style(condition, cell, verdict == MIXED_STYLES, complaint);
    }
}

int refuse_cell(struct viola_stream *stream, struct select *select,
                const struct condition *condition, enum verdict verdict)
{
    struct text cell = csv_value(&select->row, condition->column, select->scratch);
    struct complaint complaint;

    explain(condition, cell, verdict, &complaint);
    return viola_refuse(stream, "line %llu has '%.*s' for '%.*s', which %s",
                        (unsigned long long)select->row.line, SHOWN(cell), SHOWN(condition->name),
                        complaint.text);
}

int refuse_row(struct viola_stream *stream, const struct row *row, const char *complaint)
{
    struct text line = {row->start, 0};

    while (line.start[line.length] != '\n' && line.start[line.length] != '\r')
        line.length++;
    return viola_refuse(stream, "line %llu, '%.*s', %s", (unsigned long long)row->line, SHOWN(line),
                        complaint);
}
