/* allow.h: an export's `allow` lines. */
#pragma once

#include "base/socket.h"
#include "config/settings.h"

enum rule_kind {
    RULE_USER,
    RULE_GROUP,
    RULE_CERTIFICATE,
    RULE_PSK,
    RULE_RANGE,
    RULE_ANYONE,
};

struct rule {
    enum rule_kind kind;
    const char *name; /* as written, and interned */
    uint32_t id;      /* of a user or group */
    struct ip_address network;
    unsigned prefix_bits;
    bool is_read_only;
    struct origin origin;
};

struct rules {
    struct rule *items;
    size_t count;
};

/* Blocks, to look up users and groups. Free `items` after a failure too. */
int rules_parse(struct rules *rules, const struct section *section, const struct settings *settings,
                struct error *error);

bool rules_are_equal(const struct rules *a, const struct rules *b);
bool rules_have_kind(const struct rules *rules, enum rule_kind kind);
bool rule_covers_address(const struct rule *rule, const struct ip_address *address);
