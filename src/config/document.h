/* document.h: config files as sections of keys and values. All strings here are interned. */
#pragma once

#include "base/json.h"

#define CONFIG_MAX_FILE_BYTES (4 * MIB)
#define CONFIG_MAX_LINE_BYTES 8192
#define CONFIG_MAX_SECTIONS 4096
#define CONFIG_MAX_KEYS 4096
#define CONFIG_MAX_NAME 64

struct origin {
    const char *file;
    unsigned line;
};

/* Sets the text "FILE:LINE: cause" and yields -EINVAL. */
#define FAIL_AT(error, origin, ...) (error_format((error), __VA_ARGS__), blame((error), (origin)))

static inline int blame(struct error *error, struct origin origin)
{
    error_prefix(error, "%s:%u", origin.file, origin.line);
    return -EINVAL;
}

struct entry {
    const char *key; /* in lower case */
    const char *value;
    struct origin origin;
    bool has_doubtful_comment; /* as in "disk #1" */
};

struct section {
    const char *type; /* in lower case */
    const char *name; /* empty if there is none */
    const char *directory;
    struct origin origin;
    struct entry *entries;
    size_t entry_count;
};

struct source {
    const char *path; /* as the user spelled it */
    const char *directory;
    char *text; /* UTF-8 where it matters, and owned by the document */
};

struct document {
    struct source *sources;
    size_t source_count;
    struct section *sections;
    size_t section_count;
};

/* Reads a file and the conf.d folder beside it into `sources`. */
int document_read(struct document *document, const char *path, struct error *error);

/* Turns the sources into sections. After an error, `sections` still holds the lines that parse. */
int document_parse(struct document *document, struct error *error);

json_t *source_save(const struct source *source);
json_t *document_save(const struct document *document);

/* Adds the sources from a list that document_save() has made. */
void document_add_saved(struct document *document, const json_t *sources);

bool documents_are_equal(const struct document *a, const struct document *b);
void document_free(struct document *document);

/* The [daemon] section, or an empty one. */
const struct section *document_daemon_section(const struct document *document);

/* The first entry with this key, or NULL. */
const struct entry *section_find(const struct section *section, const char *key);

bool is_valid_name(const char *name);
