/* json.h: small additions to jansson. */
#pragma once

#include <jansson.h>

#include "base/error.h"
#include "base/util.h"

/* Like jansson's loops, but they declare their variables, as list_for_each() does. The
 * position of `item` is `item_index`. */
#define json_for_each(item, array)                                                                 \
    for (size_t item##_index = 0; item##_index != SIZE_MAX; item##_index = SIZE_MAX)               \
        for (json_t * (item); ((item) = json_array_get(array, item##_index)); item##_index++)
#define json_for_each_member(key, value, object)                                                   \
    for (const char *(key) = json_object_iter_key(json_object_iter(object)); key; (key) = NULL)    \
        for (json_t * (value); ((value) = json_object_get(object, key));                           \
             (key) = json_object_iter_key(                                                         \
                 json_object_iter_next(object, json_object_key_to_iter(key))))

/* Call this before making any value. Passphrases pass through jansson, and must not stay in its
 * heap. */
void json_wipe_when_freed(void);

/* Like AUTO_FREE, for text that may hold a passphrase. */
#define AUTO_WIPE CLEANUP(wipe_variable)
void wipe_variable(char **text);

/* Text that is not valid UTF-8 is escaped rather than lost. NULL gives JSON's null. */
json_t *json_text(const char *text);

/* A member that is a string, or NULL. */
const char *json_member_text(const json_t *object, const char *key);

/* Any 64 bits, stored as a signed integer. An absent member is zero. */
json_t *json_bits(uint64_t bits);
uint64_t json_member_bits(const json_t *object, const char *key);

bool json_member_is_true(const json_t *object, const char *key);

/* Whether the array, which may be NULL, has this string. */
bool json_has_text(const json_t *array, const char *text);

/* Encodes any bytes but NUL without loss, as one character for each byte. */
json_t *json_bytes(const char *bytes);

/* Decodes a member that json_bytes() made. The caller frees the result, which is NULL if the member
 * is absent. */
char *json_member_bytes(const json_t *object, const char *key);

/* Like json_member_bytes(), but the result is interned. */
const char *json_member_interned(const json_t *object, const char *key);

/* Blocks. The file is replaced in one step. */
int json_save(const json_t *value, const char *path, bool is_durable, struct error *error);
