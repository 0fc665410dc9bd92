/* text.h: checking, escaping and comparing text that users wrote. */
#pragma once

#include "base/util.h"

bool text_is_utf8(const char *text, size_t length);

/* Copies text as one line of valid UTF-8: control characters and stray bytes become \xNN, and text
 * that does not fit ends in "...". */
void text_escape(char *target, size_t size, const char *text);

/* As viola_split_words(). */
size_t text_split_words(const char *line, char *words);

/* The rest of `text` if it starts with `prefix`, or NULL. */
const char *text_after(const char *text, const char *prefix);

/* Frees the text that is there, and puts a copy or NULL in its place. */
void text_replace(char **place, const char *text);

/* A copy that lasts for good; equal strings get the same pointer. For any thread. */
const char *text_intern(const char *text);

/* FNV-1a, for telling configurations apart. Start from zero. */
uint64_t hash_bytes(uint64_t hash, const void *data, size_t length);
uint64_t hash_text(uint64_t hash, const char *text);
uint64_t hash_number(uint64_t hash, uint64_t number);

/* Finds what a typo most likely meant. Set `typo`, offer each candidate, then read `hint`, which is
 * "; did you mean 'x'?" or empty. */
struct suggestion {
    const char *typo;
    size_t distance;
    char hint[96];
};
void suggestion_offer(struct suggestion *suggestion, const char *candidate);
