/* text.h: pieces of UTF-8 text. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#define LONGEST_FOLDED 80
#define NORMAL_BYTES 1024

/* The arguments for "%.*s" in a message. */
#define SHOWN(text) (int)text_cut(text, 80), (text).start

struct text {
    const char *start;
    size_t length;
};

static inline bool is_digit(char character)
{
    return character >= '0' && character <= '9';
}

static inline struct text text_of(const char *string)
{
    return (struct text){string, strlen(string)};
}

static inline bool text_equals(struct text a, struct text b)
{
    return a.length == b.length && memcmp(a.start, b.start, a.length) == 0;
}

static inline bool has_byte(struct text text, uint8_t least, uint8_t most)
{
    for (size_t i = 0; i < text.length; i++)
        if ((uint8_t)text.start[i] >= least && (uint8_t)text.start[i] <= most)
            return true;
    return false;
}

/* Ignores the case of ASCII letters. */
bool text_matches(struct text a, struct text b);

/* Whether the text matches one of the words, which '|' separates. */
bool text_is_among(struct text text, const char *words);

/* The length of the longest run of whole characters that fits in `most` bytes. */
size_t text_cut(struct text text, size_t most);

/* Removes white space and invisible characters from both ends. */
struct text trim_spaces(struct text text);

/* Copies the text as a string, with Unicode's digits, spaces, dashes and apostrophes turned into
 * ASCII's. False if the text is too long to be a number or a date. */
bool text_fold(struct text text, char folded[LONGEST_FOLDED + 1]);

/* The text in Unicode's composed (NFC) or decomposed (NFD) form, which may lie in `buffer`. A text
 * that does not fit is returned as it is. */
struct text text_normalize(struct text text, bool composes, char buffer[NORMAL_BYTES]);
