#include "text.h"

#include <stdlib.h>
#include <strings.h>
#include <unictype.h>
#include <uninorm.h>
#include <unistr.h>

bool text_matches(struct text a, struct text b)
{
    return a.length == b.length && strncasecmp(a.start, b.start, a.length) == 0;
}

bool text_is_among(struct text text, const char *words)
{
    for (const char *end;; words = end + 1) {
        end = strchrnul(words, '|');
        if (text_matches(text, (struct text){words, (size_t)(end - words)}))
            return true;
        if (!*end)
            return false;
    }
}

static bool continues_character(char byte)
{
    return (byte & 0xc0) == 0x80;
}

size_t text_cut(struct text text, size_t most)
{
    if (text.length <= most)
        return text.length;
    while (most && continues_character(text.start[most]))
        most--;
    return most;
}

/* Fixed-width exports pad with NUL. The last four are zero-width marks. */
static bool is_invisible(ucs4_t character)
{
    if (character < 0x80)
        return character == ' ' || character == 0 || (character >= '\t' && character <= '\r');
    return uc_is_property_white_space(character) || character == 0xfeff || character == 0x200b ||
           character == 0x200e || character == 0x200f;
}

struct text trim_spaces(struct text text)
{
    const uint8_t *at = (const uint8_t *)text.start, *end = at + text.length, *last;
    ucs4_t character;

    while (at < end) {
        int length = u8_mbtouc(&character, at, (size_t)(end - at));

        if (!is_invisible(character))
            break;
        at += length;
    }
    while (at < end && (last = u8_prev(&character, end, at)) && is_invisible(character))
        end = last;
    return (struct text){(const char *)at, (size_t)(end - at)};
}

/* Zero if ASCII has no character for the same purpose. */
static char ascii_for(ucs4_t character)
{
    if (uc_decimal_value(character) >= 0)
        return (char)('0' + uc_decimal_value(character));
    if (character >= 0xff01 && character <= 0xff5e) /* full-width forms */
        return (char)(character - 0xff01 + '!');
    if (uc_is_property_dash(character))
        return '-';
    if (character == 0x2019)
        return '\'';
    return is_invisible(character) ? ' ' : 0;
}

bool text_fold(struct text text, char folded[LONGEST_FOLDED + 1])
{
    if (text.length > LONGEST_FOLDED || memchr(text.start, 0, text.length))
        return false;
    for (size_t i = 0; i < text.length;) {
        ucs4_t character;
        int length = u8_mbtouc(&character, (const uint8_t *)text.start + i, text.length - i);

        if (length == 1)
            *folded++ = text.start[i];
        else if (ascii_for(character))
            *folded++ = ascii_for(character);
        else
            folded = mempcpy(folded, text.start + i, (size_t)length);
        i += (size_t)length;
    }
    *folded = '\0';
    return true;
}

struct text text_normalize(struct text text, bool composes, char buffer[NORMAL_BYTES])
{
    size_t length = NORMAL_BYTES;
    uint8_t *result =
        u8_normalize(composes ? UNINORM_NFC : UNINORM_NFD, (const uint8_t *)text.start, text.length,
                     (uint8_t *)buffer, &length);

    if (result == (uint8_t *)buffer)
        return (struct text){buffer, length};
    free(result);
    return text;
}
