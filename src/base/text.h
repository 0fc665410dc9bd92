/* text.h: checking, escaping and comparing text that users wrote. */
#pragma once

#include "base/util.h"

bool text_is_utf8(const char *text, size_t length);

/* Copies text as one line of valid UTF-8: control characters and stray bytes become \xNN, and text
 * that does not fit ends in "...". */
void text_escape(char *target, size_t size, const char *text);

/* The length of the blank that starts the text, or zero. Pasted text brings no-break, narrow and
 * zero-width spaces, and joined files bring byte-order marks, so those are blanks too. */
size_t text_blank_length(const char *text);
size_t text_count_blanks(const char *text); /* bytes, at the start */

/* Cuts the blanks off both ends, in place. */
char *text_trim(char *text);

/* An interned copy in which each wide blank is a plain space. Text with quotes is left as it is. */
const char *text_with_plain_blanks(const char *text);

/* As viola_split_words(). */
size_t text_split_words(const char *line, char *words);

/* The rest of `text` if it starts with `prefix`, or NULL. */
const char *text_after(const char *text, const char *prefix);

/* Frees `*place`, and stores a copy of `text` there, or NULL. */
void text_replace(char **place, const char *text);

/* Returns the one shared copy of `text`, so that equal strings have equal pointers. The copy is
 * reference-counted, and the caller gets a reference. Names from the config keep theirs for good.
 * Any thread may call this. */
const char *text_intern(const char *text);
const char *text_intern_and_free(char *text);

/* Interns `text`, or NULL, into `*place`, and drops the reference that `*place` held. Use this for
 * names that come and go without bound, such as those of snapshots. */
void text_assign(const char **place, const char *text);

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
