/* params.h: a section's entries, read through tables of declared keys. */
#pragma once

#include <viola/params.h>

#include "config/document.h"

/* The engine's own keys may repeat. The table then only checks them, and stores the first. */
#define PARAM_REPEATS (1u << 31)
/* A key that the engine adds to a layer has no member in its state. */
#define PARAM_UNSTORED (1u << 30)

struct value {
    bool is_given;
    uint64_t number;
    const char *text; /* interned */
    struct viola_nodes nodes;
    struct viola_list list; /* lasts for good, and `number` is its hash */
    struct origin origin;
};

static inline bool values_are_equal(const struct value *a, const struct value *b)
{
    return a->number == b->number && a->text == b->text;
}

static inline bool param_fixes_layout(const struct viola_param *param)
{
    return !(param->flags &
             (VIOLA_KEEPS_DATA | VIOLA_SECRET | VIOLA_LIVE | VIOLA_GROWS | VIOLA_BACKING)) &&
           param->type != VIOLA_TYPE_NODES;
}

size_t params_count(const struct viola_param *table);
bool params_have_flag(const struct viola_param *table, uint32_t flag);
const char *param_key(const struct viola_param *param);
const char *param_type_name(const struct viola_param *param);

/* The keyword at `index`, or NULL past the last. */
const char *param_choice(const struct viola_param *param, uint64_t index);
const struct viola_param *params_find(const struct viola_param *table, const char *key);

/* Refuses keys that neither table declares, and repeats. */
int params_check_keys(const struct section *section, const struct viola_param *table,
                      const struct viola_param *other_table, struct error *error);

int param_parse(const struct viola_param *param, const char *text, const char *directory,
                struct value *value, struct error *error);

/* Fills one value for each entry of the table. */
int params_parse(const struct section *section, const struct viola_param *table,
                 struct value *values, struct error *error);

void param_store(const struct viola_param *param, const struct value *value, void *state);

json_t *param_describe(const struct viola_param *param, const void *state);

/* Parses and stores. */
int params_fill(const struct section *section, const struct viola_param *table, void *state,
                struct error *error);
