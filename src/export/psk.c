/* psk.c: reading the file of keys. No error quotes a line, which may hold a key. */
#include "export/psk.h"

#include <sodium.h>
#include <string.h>

#include "base/fs.h"
#include "base/text.h"

enum {
    LONGEST_FILE = MIB,
    SHORTEST_KEY = 16,
    LONGEST_KEY = 256,
};

const struct psk *psk_find(const struct psk_table *table, const char *identity)
{
    for (size_t i = 0; i < table->count; i++)
        if (strcmp(table->items[i].identity, identity) == 0)
            return &table->items[i];
    return NULL;
}

/* psktool writes an identity that has a colon as '#' and hex digits. Any other line that starts
 * with '#' is a comment, and gives NULL: a key that has been commented out must not let anyone in.
 */
static const char *decode_identity(const char *line)
{
    char decoded[PSK_LONGEST_IDENTITY + 1] = "";
    const char *end = NULL;

    sodium_hex2bin((uint8_t *)decoded, PSK_LONGEST_IDENTITY, line + 1, strlen(line + 1), NULL, NULL,
                   &end);
    return end && *end == ':' && strchr(decoded, ':') ? text_intern(decoded) : NULL;
}

static bool is_comment(const char *line)
{
    return !*line || *line == ';' || (*line == '#' && !decode_identity(line));
}

static int add_key(struct psk_table *table, char *line, struct error *error)
{
    char *colon = strchr(line, ':');
    uint8_t *key = table->keys + table->keys_length;
    size_t length = 0;

    if (!colon ||
        sodium_hex2bin(key, LONGEST_KEY, colon + 1, strlen(colon + 1), " \t", &length, NULL) < 0)
        return FAIL(error, EINVAL, "a line is IDENTITY:KEY, with a key of up to %d bytes in hex",
                    LONGEST_KEY);
    if (length < SHORTEST_KEY)
        return FAIL(error, EINVAL, "the key is shorter than %d bytes; make one with psktool",
                    SHORTEST_KEY);

    const char *identity = *line == '#' ? decode_identity(line) : NULL;
    *colon = '\0';
    identity = identity ? identity : text_intern(text_trim(line));
    if (!*identity || strlen(identity) > PSK_LONGEST_IDENTITY)
        return FAIL(error, EINVAL, "an identity has 1 to %d bytes", PSK_LONGEST_IDENTITY);
    if (psk_find(table, identity))
        return FAIL(error, EINVAL, "'%s' is repeated; keep one", identity);
    *APPEND(table->items, table->count) = (struct psk){identity, key, length};
    table->keys_length += length;
    return 0;
}

static int add_keys(struct psk_table *table, const char *path, char *text, struct error *error)
{
    for (unsigned number = 1; *text; number++) {
        char *line = text, *end = text + strcspn(text, "\r\n");

        text = end + (text_after(end, "\r\n") ? 2 : *end != '\0');
        *end = '\0';
        line = text_trim(line);
        if (!is_comment(line) && add_key(table, line, error) < 0)
            return FAIL(error, EINVAL, "%s:%u: %s", path, number, error->text);
    }
    return table->count ? 0 : FAIL(error, EINVAL, "%s holds no key; add one with psktool", path);
}

int psk_table_load(struct psk_table *table, const char *path, struct error *error)
{
    AUTO_FREE char *text = NULL;
    size_t length;
    int err = read_file(path, LONGEST_FILE, &text, &length);

    if (err)
        return FAIL(error, -err, "cannot read %s: %s", path, strerror(-err));
    table->keys = sodium_init() < 0 ? NULL : sodium_malloc(length / 2 + LONGEST_KEY);
    if (!table->keys)
        err = FAIL(error, ENOMEM, "there is no memory for the keys");
    else if (strlen(text) < length)
        err = FAIL(error, EINVAL, "%s is not text; make it with psktool", path);
    else
        err = add_keys(table, path, text, error);
    sodium_memzero(text, length);
    return err;
}

void psk_table_free(struct psk_table *table)
{
    if (table->keys)
        sodium_free(table->keys);
    free(table->items);
}
