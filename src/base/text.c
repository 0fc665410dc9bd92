/* text.c: UTF-8, interned strings and edit distance. */
#include "base/text.h"

#include <ctype.h>
#include <pthread.h>
#include <search.h>
#include <stdio.h>
#include <string.h>

/* The length of the character at `bytes`, or zero if it is malformed. */
static size_t character_length(const uint8_t *bytes, size_t available)
{
    static const uint32_t smallest[] = {0, 0, 0x80, 0x800, 0x10000};

    if (bytes[0] < 0x80)
        return 1;
    size_t length = bytes[0] >= 0xf0 ? 4 : bytes[0] >= 0xe0 ? 3 : 2;
    if (bytes[0] < 0xc0 || bytes[0] >= 0xf8 || length > available)
        return 0;

    uint32_t code = bytes[0] & (0x7fu >> length);
    for (size_t i = 1; i < length; i++) {
        if ((bytes[i] & 0xc0) != 0x80)
            return 0;
        code = code << 6 | (bytes[i] & 0x3f);
    }
    bool is_surrogate = code >= 0xd800 && code <= 0xdfff;
    return code < smallest[length] || code > 0x10ffff || is_surrogate ? 0 : length;
}

bool text_is_utf8(const char *text, size_t length)
{
    for (size_t at = 0, step; at < length; at += step) {
        step = character_length((const uint8_t *)text + at, length - at);
        if (!step)
            return false;
    }
    return true;
}

void text_escape(char *target, size_t size, const char *text)
{
    const uint8_t *next = (const uint8_t *)text, *end = next + strlen(text);
    size_t used = 0;

    while (next < end) {
        size_t length = character_length(next, (size_t)(end - next));
        bool is_control = *next < 0x20 || *next == 0x7f || (*next == 0xc2 && next[1] < 0xa0);

        if (used + sizeof("\\xNN...") > size) {
            memcpy(target + used, "...", 3);
            used += 3;
            break;
        }
        if (length && !is_control) {
            memcpy(target + used, next, length);
            used += length;
            next += length;
        } else {
            used += (size_t)snprintf(target + used, size - used, "\\x%02x", *next++);
        }
    }
    target[used] = '\0';
}

size_t text_blank_length(const char *text)
{
    static const char *const wide[] = {"\u00a0", "\u2007", "\u2009", "\u200b",
                                       "\u202f", "\u3000", "\ufeff"};

    if (*text == ' ' || *text == '\t' || *text == '\f')
        return 1;
    for (size_t i = 0; (uint8_t)*text >= 0x80 && i < COUNT_OF(wide); i++)
        if (text_after(text, wide[i]))
            return strlen(wide[i]);
    return 0;
}

size_t text_count_blanks(const char *text)
{
    size_t count = 0;

    while (text_blank_length(text + count))
        count += text_blank_length(text + count);
    return count;
}

char *text_trim(char *text)
{
    char *end = text += text_count_blanks(text);

    for (char *at = text; *at; at += text_count_blanks(at))
        end = ++at;
    *end = '\0';
    return text;
}

const char *text_with_plain_blanks(const char *text)
{
    if (strpbrk(text, "\"'"))
        return text_intern(text);

    char *copy = must_strdup(text), *out = copy;
    for (size_t length; *text; text += length ? length : 1) {
        length = text_blank_length(text);
        *out++ = (char)(length > 1 ? ' ' : *text);
    }
    *out = '\0';

    return text_intern_and_free(copy);
}

size_t text_split_words(const char *line, char *words)
{
    char *out = words, quote = '\0';

    while (*(line += text_count_blanks(line))) {
        for (const char *word = line; *line && (quote || !text_blank_length(line)); line++) {
            bool may_open = line == word || strchr("=<>,", line[-1]);

            if (quote ? *line == quote : *line == '"' || (*line == '\'' && may_open))
                quote = (char)(quote ? '\0' : *line);
            else
                *out++ = *line;
        }
        *out++ = '\0';
    }
    return quote ? 0 : (size_t)(out - words);
}

const char *text_after(const char *text, const char *prefix)
{
    size_t length = strlen(prefix);

    return strncmp(text, prefix, length) == 0 ? text + length : NULL;
}

struct interned {
    uint64_t uses;
    char text[];
};

static pthread_mutex_t interned_mutex = PTHREAD_MUTEX_INITIALIZER;
static void *interned_texts; /* a tsearch() tree of the `text` members */

static int compare_texts(const void *a, const void *b)
{
    return strcmp(a, b);
}

const char *text_intern(const char *text)
{
    pthread_mutex_lock(&interned_mutex);
    char **found = tfind(text, &interned_texts, compare_texts);
    if (!found) {
        size_t size = strlen(text) + 1;
        struct interned *entry = must_calloc(1, sizeof(*entry) + size);

        found = must_have(tsearch(memcpy(entry->text, text, size), &interned_texts, compare_texts));
    }
    char *copy = *found;
    CONTAINER_OF(copy, struct interned, text)->uses++;
    pthread_mutex_unlock(&interned_mutex);
    return copy;
}

const char *text_intern_and_free(char *text)
{
    const char *interned = text_intern(text);

    free(text);
    return interned;
}

void text_assign(const char **place, const char *text)
{
    const char *old = *place;

    *place = text ? text_intern(text) : NULL;
    if (!old)
        return;

    struct interned *entry = CONTAINER_OF(old, struct interned, text);
    pthread_mutex_lock(&interned_mutex);
    if (--entry->uses == 0) {
        tdelete(old, &interned_texts, compare_texts);
        free(entry);
    }
    pthread_mutex_unlock(&interned_mutex);
}

/* FNV-1a, where zero stands for its starting value. */
uint64_t hash_bytes(uint64_t hash, const void *data, size_t length)
{
    for (const uint8_t *byte = data; length--; byte++)
        hash = ((hash ? hash : UINT64_C(0xcbf29ce484222325)) ^ *byte) * UINT64_C(0x100000001b3);
    return hash;
}

uint64_t hash_text(uint64_t hash, const char *text)
{
    return hash_bytes(hash, text, strlen(text) + 1);
}

uint64_t hash_number(uint64_t hash, uint64_t number)
{
    return hash_bytes(hash, &(uint64_t){htole64(number)}, sizeof(number));
}

#define LONGEST_WORD 64

/* Two swapped neighbours count as one edit, and letter case as none. */
static size_t edit_distance(const char *a, size_t a_length, const char *b, size_t b_length)
{
    uint8_t cost[LONGEST_WORD + 1][LONGEST_WORD + 1];

    for (size_t i = 0; i <= a_length; i++) {
        for (size_t j = 0; j <= b_length; j++) {
            if (!i || !j) {
                cost[i][j] = (uint8_t)(i + j);
                continue;
            }
            bool differs = tolower((uint8_t)a[i - 1]) != tolower((uint8_t)b[j - 1]);
            uint64_t best = min_u64(cost[i - 1][j], cost[i][j - 1]) + 1;

            best = min_u64(best, cost[i - 1][j - 1] + differs);
            if (i > 1 && j > 1 && a[i - 1] == b[j - 2] && a[i - 2] == b[j - 1])
                best = min_u64(best, cost[i - 2][j - 2] + 1);
            cost[i][j] = (uint8_t)best;
        }
    }
    return cost[a_length][b_length];
}

void suggestion_offer(struct suggestion *suggestion, const char *candidate)
{
    size_t typo_length = strlen(suggestion->typo), length = strlen(candidate);

    if (typo_length > LONGEST_WORD || length > LONGEST_WORD)
        return;
    size_t distance = edit_distance(suggestion->typo, typo_length, candidate, length);
    if (distance > 1 + length / 4 || (suggestion->hint[0] && distance >= suggestion->distance))
        return;
    suggestion->distance = distance;
    snprintf(suggestion->hint, sizeof(suggestion->hint), "; did you mean '%s'?", candidate);
}

void text_replace(char **place, const char *text)
{
    free(*place);
    *place = text ? must_strdup(text) : NULL;
}
