/* option.h: one option of the handshake, as it is parsed and answered. */
#pragma once

#include "frontend/nbd/connection.h"

#define LONGEST_EXPORT_NAME (CONFIG_MAX_NAME + 1 + VIOLA_MAX_VOLUME_NAME)

struct option {
    struct connection *connection;
    uint32_t type;
    const uint8_t *data; /* what is left to parse */
    size_t left;
    bool is_malformed;
    bool is_postponed; /* the server has frozen; the option is parsed again later */
    FILE *replies;     /* collected first, since the graph may change during a send */
};

struct string {
    const char *bytes;
    size_t length;
};

const uint8_t *take(struct option *option, size_t length);
struct string take_string(struct option *option);
bool string_is(struct string string, const char *text);

void reply(const struct option *option, uint32_t type, const uint8_t *start, const uint8_t *end,
           const char *text);
void conclude(const struct option *option, uint32_t type, const char *message);
bool refuse_if_malformed(const struct option *option);

/* Both call session_find_export(), and may wait. find_or_refuse() also answers with the error. */
struct export *find_export(struct option *option, struct string string, struct error *error);
struct export *find_or_refuse(struct option *option, struct string name);

/* context.c */
void answer_meta_context(struct option *option);

/* extension.c: `queries` points at the count of queries. May wait, and the export may be gone
 * afterwards. */
void conclude_with_extensions(struct option queries, const struct export *export);
