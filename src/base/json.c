/* json.c: text, bits and bytes as JSON values. */
#include "base/json.h"

#include <malloc.h>
#include <string.h>

#include "base/fs.h"
#include "base/text.h"

static void wipe_and_free(void *memory)
{
    if (memory)
        explicit_bzero(memory, malloc_usable_size(memory));
    free(memory);
}

void wipe_variable(char **text)
{
    wipe_and_free(*text);
}

void json_wipe_when_freed(void)
{
    json_set_alloc_funcs(malloc, wipe_and_free);
}

json_t *json_text(const char *text)
{
    json_t *string = text ? json_string(text) : json_null();
    char escaped[PAGE_BYTES];

    if (string)
        return string;
    text_escape(escaped, sizeof(escaped), text);
    return json_string(escaped);
}

const char *json_member_text(const json_t *object, const char *key)
{
    return json_string_value(json_object_get(object, key));
}

json_t *json_bits(uint64_t bits)
{
    return json_integer((json_int_t)bits);
}

uint64_t json_member_bits(const json_t *object, const char *key)
{
    return (uint64_t)json_integer_value(json_object_get(object, key));
}

bool json_member_is_true(const json_t *object, const char *key)
{
    const json_t *member = json_object_get(object, key);

    return json_is_true(member);
}

bool json_has_text(const json_t *array, const char *text)
{
    json_for_each (item, array)
        if (json_is_string(item) && strcmp(json_string_value(item), text) == 0)
            return true;
    return false;
}

json_t *json_bytes(const char *bytes)
{
    if (!bytes)
        return json_null();

    AUTO_FREE char *text = must_calloc(strlen(bytes) + 1, 2);
    char *at = text;
    for (const uint8_t *byte = (const uint8_t *)bytes; *byte; byte++) {
        if (*byte >= 0x80)
            *at++ = (char)(0xc0 | *byte >> 6);
        *at++ = (char)(*byte >= 0x80 ? *byte & 0xbf : *byte);
    }
    return json_string(text);
}

char *json_member_bytes(const json_t *object, const char *key)
{
    const char *text = json_member_text(object, key);

    if (!text)
        return NULL;

    char *bytes = must_calloc(strlen(text) + 1, 1), *at = bytes;
    for (const uint8_t *unit = (const uint8_t *)text; *unit; unit++) {
        bool is_pair = *unit >= 0x80 && unit[1];

        *at++ = (char)(is_pair ? *unit << 6 | (unit[1] & 0x3f) : *unit);
        unit += is_pair;
    }
    return bytes;
}

const char *json_member_interned(const json_t *object, const char *key)
{
    AUTO_FREE char *bytes = json_member_bytes(object, key);

    return bytes ? text_intern(bytes) : NULL;
}

int json_save(const json_t *value, const char *path, bool is_durable, struct error *error)
{
    AUTO_WIPE char *text = json_dumps(value, JSON_INDENT(1));

    return text ? replace_file(path, text, is_durable, error)
                : FAIL(error, ENOMEM, "cannot encode %s", path);
}
