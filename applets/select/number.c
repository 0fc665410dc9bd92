#include "number.h"

#include <ctype.h>
#include <limits.h>
#include <stdlib.h>
#include <strings.h>
#include <viola/math.h>

#define DIGITS "0123456789"
#define LONGEST_EXPONENT 4
#define LONGEST_PREFIX 4

/* A name stands before any other that it starts with. */
static const char *const currencies[] = {
    "$",   "€",   "£",   "¥",   "₹",   "₽", "₩",   "₺",   "₪",   "₴",   "₫",   "฿",
    "US$", "R$",  "A$",  "C$",  "kr.", "kr",  "zł",  "Kč",  "Fr.", "USD", "EUR", "GBP",
    "JPY", "CHF", "CNY", "INR", "CAD", "AUD", "SEK", "NOK", "DKK", "PLN", "CZK", "BRL"};

/* Passes the word and the spaces behind it, if the word stands here. */
static bool take(const char **at, const char *word)
{
    if (**at != *word || strncmp(*at, word, strlen(word)) != 0)
        return false;
    for (*at += strlen(word); **at == ' ';)
        ++*at;
    return true;
}

static void take_currency(const char **at, struct number *number)
{
    for (size_t i = 0;
         **at && !is_digit(**at) && !number->currency && i < VIOLA_COUNT_OF(currencies); i++)
        if (take(at, currencies[i]))
            number->currency = currencies[i];
}

/* Copies the digits before the decimal mark. Groups have three digits, or two as in 1,00,000. */
static char *take_whole_part(const char **at, char mark, char *out)
{
    size_t length = strspn(*at, DIGITS);
    char group_mark = (*at)[length];
    bool may_group = length >= 1 && length <= 3 && **at != '0' && group_mark &&
                     group_mark != mark && strchr(",. '", group_mark);
    size_t last = 3;

    out = mempcpy(out, *at, length);
    for (*at += length; may_group && **at == group_mark && is_digit((*at)[1]); *at += 1 + last) {
        last = strspn(*at + 1, DIGITS);
        if (last != 3 && (last != 2 || group_mark != ','))
            return NULL;
        out = mempcpy(out, *at + 1, last);
    }
    return last == 3 ? out : NULL;
}

static bool take_digits(const char **at, char mark, struct decimal *decimal)
{
    char *digits = decimal->digits, *end = take_whole_part(at, mark, digits);

    if (!end)
        return false;
    decimal->exponent = (int)(end - digits);
    if (**at == mark)
        for (++*at; is_digit(**at);)
            *end++ = *(*at)++;
    if (end == digits)
        return false;
    while (end > digits && end[-1] == '0')
        end--;
    *end = '\0';

    size_t zeroes = strspn(digits, "0");
    memmove(digits, digits + zeroes, (size_t)(end - digits) - zeroes + 1);
    decimal->exponent -= (int)zeroes;
    return true;
}

static void take_exponent(const char **at, struct number *number, struct decimal *decimal)
{
    if (**at != 'e' && **at != 'E')
        return;

    const char *digits = *at + 1 + ((*at)[1] == '-' || (*at)[1] == '+');
    size_t length = strspn(digits, DIGITS);
    if (!length || length > LONGEST_EXPONENT)
        return;
    decimal->exponent += (int)strtol(*at + 1, NULL, 10);
    number->has_exponent = true;
    *at = digits + length;
}

static bool read_with(const char *at, char mark, struct number *number, struct decimal *decimal)
{
    bool has_bracket = take(&at, "(");
    int minuses = take(&at, "-");

    number->currency = NULL;
    if (!minuses)
        take(&at, "+");
    take_currency(&at, number);
    has_bracket = has_bracket || take(&at, "(");
    minuses += has_bracket + take(&at, "-");
    if (text_is_among(text_of(at), "inf|infinity|∞")) {
        *decimal = (struct decimal){minuses ? -1 : 1, INT_MAX / 2, "1"};
        return true;
    }
    if (!take_digits(&at, mark, decimal))
        return false;
    take_exponent(&at, number, decimal);
    at += strspn(at, " ");
    if (*at && !at[1] && strchr("kKM", *at)) {
        decimal->exponent += *at++ == 'M' ? 6 : 3;
        number->is_abbreviated = true;
    }
    number->is_percent = take(&at, "%");
    take_currency(&at, number);
    if (has_bracket && !take(&at, ")"))
        return false;
    minuses += take(&at, "-");
    take_currency(&at, number);
    decimal->sign = !*decimal->digits ? 0 : minuses ? -1 : 1;
    return !*at && minuses <= 1;
}

static bool may_be_code(const char *text)
{
    const char *rest = text + strspn(text, DIGITS);

    if (*rest == 'e' || *rest == 'E')
        return is_digit(rest[1]);
    return !*rest && text[0] == '0' && text[1];
}

bool number_read(struct text text, struct number *number)
{
    char folded[LONGEST_FOLDED + 1];

    *number = (struct number){0};
    if (!text_fold(text, folded))
        return false;
    for (int mark = 0; mark < DECIMAL_MARKS; mark++) {
        struct number tried = *number;

        /* A spreadsheet marks a number that it holds as text with an apostrophe. */
        if (read_with(folded + (*folded == '\''), ".,"[mark], &tried, &tried.with[mark])) {
            *number = tried;
            number->marks |= 1u << mark;
        }
    }
    number->may_be_code = may_be_code(folded);
    return number->marks;
}

struct text number_without_unit(struct text text)
{
    const char *end = text.start + text.length, *first = text.start, *last;

    while (first < end && !is_digit(*first) && *first != '-')
        first++;
    for (last = first; last < end && (is_digit(*last) || strchr("-.,' ", *last));)
        last++;

    struct text before = {text.start, (size_t)(first - text.start)};
    struct text after = {last, (size_t)(end - last)};
    struct text amount = trim_spaces((struct text){first, (size_t)(last - first)});
    bool is_unit;

    if (!amount.length || (before.length && after.length))
        is_unit = false;
    else if (before.length) /* A7 is a code, and "Room 7" a name. */
        is_unit = before.length <= LONGEST_PREFIX && !isalpha((uint8_t)first[-1]) && *first != '-';
    else if (memchr(after.start, ' ', after.length)) /* "7 Main St" is an address. */
        is_unit = text_is_among(after, "sq ft|sq m|fl oz");
    else /* 7A is a code, and 7g a weight. */
        is_unit =
            after.length > 1 || (after.length && (last[-1] == ' ' || strchr("ghlmst", *last)));
    return is_unit ? amount : text_of("");
}

int decimal_compare(const struct decimal *a, int shift, const struct decimal *b)
{
    if (a->sign != b->sign || !a->sign)
        return a->sign - b->sign;
    if (a->exponent + shift != b->exponent)
        return a->exponent + shift < b->exponent ? -a->sign : a->sign;
    return a->sign > 0 ? strcmp(a->digits, b->digits) : strcmp(b->digits, a->digits);
}
