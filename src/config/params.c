/* params.c: typed values from text. */
#include "config/params.h"

#include <inttypes.h>
#include <pthread.h>
#include <stdio.h>
#include <string.h>
#include <strings.h>

#include "base/fs.h"
#include "base/key_file.h"
#include "base/locked_memory.h"
#include "base/text.h"
#include "base/units.h"

size_t params_count(const struct viola_param *table)
{
    size_t count = 0;

    while (table && table[count].member)
        count++;
    return count;
}

bool params_have_flag(const struct viola_param *table, uint32_t flag)
{
    for (; table && table->member; table++)
        if (table->flags & flag)
            return true;
    return false;
}

const char *param_key(const struct viola_param *param)
{
    char key[CONFIG_MAX_NAME + 1];

    if (param->key)
        return param->key;
    snprintf(key, sizeof(key), "%s", param->member);
    for (char *at = key; (at = strchr(at, '_'));)
        *at = '-';
    return text_intern(key);
}

const char *param_type_name(const struct viola_param *param)
{
    static const char *const names[] = {
        [VIOLA_TYPE_SIZE] = "size",         [VIOLA_TYPE_NUMBER] = "number",
        [VIOLA_TYPE_DURATION] = "duration", [VIOLA_TYPE_BOOL] = "yes|no",
        [VIOLA_TYPE_TEXT] = "text",         [VIOLA_TYPE_PATH] = "path",
        [VIOLA_TYPE_NODES] = "nodes",       [VIOLA_TYPE_LIST] = "list",
        [VIOLA_TYPE_RATIO] = "ratio",
    };

    if (param->type == VIOLA_TYPE_CHOICE)
        return param->choices;
    return param->type < COUNT_OF(names) ? names[param->type] : NULL;
}

const struct viola_param *params_find(const struct viola_param *table, const char *key)
{
    for (; table && table->member; table++)
        if (strcmp(param_key(table), key) == 0)
            return table;
    return NULL;
}

static int refuse_key(const struct section *section, const struct entry *entry,
                      const struct viola_param *const tables[2], struct error *error)
{
    struct suggestion suggestion = {.typo = entry->key};
    struct error known = {""};

    for (int i = 0; i < 2; i++) {
        for (const struct viola_param *param = tables[i]; param && param->member; param++) {
            suggestion_offer(&suggestion, param_key(param));
            error_format(&known, "%s%s%s", known.text, *known.text ? ", " : "; it takes ",
                         param_key(param));
        }
    }
    return FAIL_AT(error, entry->origin, "unknown key '%s' in a %s section%s", entry->key,
                   section->type, *suggestion.hint ? suggestion.hint : known.text);
}

int params_check_keys(const struct section *section, const struct viola_param *table,
                      const struct viola_param *other_table, struct error *error)
{
    for (size_t i = 0; i < section->entry_count; i++) {
        const struct entry *entry = &section->entries[i];
        const struct entry *first = section_find(section, entry->key);
        const struct viola_param *param = params_find(table, entry->key);

        if (!param)
            param = params_find(other_table, entry->key);
        if (!param)
            return refuse_key(section, entry, (const struct viola_param *[]){table, other_table},
                              error);
        if (first != entry && !(param->flags & PARAM_REPEATS) && param->type != VIOLA_TYPE_LIST)
            return FAIL_AT(error, entry->origin, "'%s' is repeated (first on line %u); keep one",
                           entry->key, first->origin.line);
        if (entry->has_doubtful_comment && strcmp(entry->key, "on") != 0 &&
            (param->type == VIOLA_TYPE_TEXT || param->type == VIOLA_TYPE_PATH))
            return FAIL_AT(error, entry->origin,
                           "the end of the line may be a comment or part of '%s'; quote the value",
                           entry->key);
    }
    return 0;
}

const char *param_choice(const struct viola_param *param, uint64_t index)
{
    const char *choices = param->choices;
    char name[CONFIG_MAX_NAME + 1];

    for (; choices && index; index--) {
        choices = strchr(choices, '|');
        choices = choices ? choices + 1 : NULL;
    }
    if (!choices)
        return NULL;
    snprintf(name, sizeof(name), "%.*s", (int)strcspn(choices, "|"), choices);
    return text_intern(name);
}

static int parse_choice(const struct viola_param *param, const char *text, uint64_t *index,
                        struct error *error)
{
    const char *name;

    for (*index = 0; (name = param_choice(param, *index)); ++*index)
        if (strcasecmp(name, text) == 0)
            return 0;
    return FAIL(error, EINVAL, "'%.64s' is not one of %s", text, param->choices);
}

static int parse_path(const char *text, const char *directory, struct value *value,
                      struct error *error)
{
    if (text_after(text, "~/"))
        return FAIL(error, EINVAL, "'~' is not expanded; write the whole path");
    value->text = text_intern_and_free(path_from(directory, text));
    if (strlen(value->text) >= PAGE_BYTES)
        return FAIL(error, EINVAL, "the path is over the limit of 4095 bytes");
    return 0;
}

static int check_bounds(const struct viola_param *param, const char *text, uint64_t number,
                        struct error *error)
{
    bool is_low = number < param->minimum;
    uint64_t bound = is_low ? param->minimum : param->maximum;
    struct size_text bound_text = format_size(bound);

    if (!is_low && (!bound || number <= bound))
        return 0;
    if (param->type == VIOLA_TYPE_DURATION)
        snprintf(bound_text.text, sizeof(bound_text.text), "%gs", (double)bound / 1e9);
    else if (param->type != VIOLA_TYPE_SIZE)
        snprintf(bound_text.text, sizeof(bound_text.text), "%" PRIu64, bound);
    return FAIL(error, ERANGE, "'%.64s' is too %s; the %s is %s", text, is_low ? "small" : "large",
                is_low ? "least" : "most", bound_text.text);
}

int param_parse(const struct viola_param *param, const char *text, const char *directory,
                struct value *value, struct error *error)
{
    bool truth = false;
    int err;

    if (!*text && (param->type != VIOLA_TYPE_TEXT || (param->flags & VIOLA_REQUIRED)))
        return FAIL(error, EINVAL, "the value is empty");
    switch (param->type) {
    case VIOLA_TYPE_SIZE:
        err = parse_size(text, &value->number, error);
        break;
    case VIOLA_TYPE_NUMBER:
        err = parse_number(text, &value->number, error);
        break;
    case VIOLA_TYPE_DURATION:
        err = parse_duration(text, &value->number, error);
        break;
    case VIOLA_TYPE_BOOL:
        err = parse_bool(text, &truth, error);
        value->number = truth;
        return err;
    case VIOLA_TYPE_CHOICE:
        return parse_choice(param, text, &value->number, error);
    case VIOLA_TYPE_PATH:
        return parse_path(text, directory, value, error);
    case VIOLA_TYPE_LIST:
        return 0; /* the caller collects the items */
    default:
        value->text = param->flags & VIOLA_BORROWED ? text : text_intern(text);
        return 0;
    }
    return err ? err : check_bounds(param, text, value->number, error);
}

/* A node keeps its keys beyond the config that they came from, so equal lists share one array. */
static void parse_list(const struct section *section, const char *key, struct value *value)
{
    static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
    static struct value *known;
    static size_t known_count;
    const char **items = NULL;
    size_t count = 0, index = 0;
    uint64_t hash = 0;

    for (size_t i = 0; i < section->entry_count; i++) {
        if (strcmp(section->entries[i].key, key) == 0) {
            *APPEND(items, count) = text_with_plain_blanks(section->entries[i].value);
            hash = hash_number(hash_text(hash, section->entries[i].value), count);
        }
    }
    pthread_mutex_lock(&mutex);
    while (index < known_count && known[index].number != hash)
        index++;
    if (index == known_count)
        *APPEND(known, known_count) = (struct value){.number = hash, .list = {items, count}};
    else
        free(items);
    value->number = hash;
    value->list = known[index].list;
    pthread_mutex_unlock(&mutex);
}

static int parse_entry(const struct section *section, const struct viola_param *param,
                       struct value *value, struct error *error)
{
    const char *key = param_key(param);
    const struct entry *entry = section_find(section, key);
    const char *text = entry ? entry->value : param->fallback;

    *value = (struct value){.is_given = entry, .origin = entry ? entry->origin : section->origin};
    if (!entry && (param->flags & VIOLA_REQUIRED))
        return FAIL_AT(error, section->origin, "[%s %s] needs the key '%s': %s", section->type,
                       section->name, key, param->help);
    if (param->type == VIOLA_TYPE_LIST)
        parse_list(section, key, value);
    else if (text && param_parse(param, text, section->directory, value, error) < 0)
        return FAIL_AT(error, value->origin, "%s: %s", key, error->text);
    if (!value->text || !(param->flags & VIOLA_KEY_FILE))
        return 0;
    /* A library, such as librados, may read the file itself. */
    forbid_core_dumps();
    if (key_file_check(value->text, error) < 0)
        return FAIL_AT(error, value->origin, "%s: %s", key, error->text);
    return 0;
}

int params_parse(const struct section *section, const struct viola_param *table,
                 struct value *values, struct error *error)
{
    int err = 0;

    for (; !err && table && table->member; table++)
        err = parse_entry(section, table, values++, error);
    return err;
}

void param_store(const struct viola_param *param, const struct value *value, void *state)
{
    void *member = (char *)state + param->offset;

    if (param->flags & PARAM_UNSTORED)
        return;
    if (param->type == VIOLA_TYPE_NODES)
        *(struct viola_nodes *)member = value->nodes;
    else if (param->type == VIOLA_TYPE_LIST)
        *(struct viola_list *)member = value->list;
    else if (param->type == VIOLA_TYPE_TEXT || param->type == VIOLA_TYPE_PATH)
        *(const char **)member = value->text;
    else if (param->type == VIOLA_TYPE_BOOL)
        *(bool *)member = value->number;
    else if (param->type == VIOLA_TYPE_CHOICE)
        *(unsigned *)member = (unsigned)value->number;
    else
        *(uint64_t *)member = value->number;
}

static json_t *describe_list(const struct viola_list *list)
{
    json_t *items = json_array();

    for (size_t i = 0; i < list->count; i++)
        json_array_append_new(items, json_text(list->items[i]));
    return items;
}

json_t *param_describe(const struct viola_param *param, const void *state)
{
    const void *member = (const char *)state + param->offset;

    if (param->type == VIOLA_TYPE_LIST)
        return describe_list(member);
    if (param->type == VIOLA_TYPE_RATIO)
        return json_real(*(const double *)member);
    if (param->type == VIOLA_TYPE_TEXT || param->type == VIOLA_TYPE_PATH)
        return json_text(*(const char *const *)member);
    if (param->type == VIOLA_TYPE_CHOICE)
        return json_text(param_choice(param, *(const unsigned *)member));
    if (param->type == VIOLA_TYPE_BOOL)
        return json_boolean(*(const bool *)member);
    if (param->type == VIOLA_TYPE_NODES)
        return json_null();
    return json_bits(min_u64(*(const uint64_t *)member, INT64_MAX));
}

int params_fill(const struct section *section, const struct viola_param *table, void *state,
                struct error *error)
{
    for (; table->member; table++) {
        struct value value;
        int err = parse_entry(section, table, &value, error);

        if (err)
            return err;
        param_store(table, &value, state);
    }
    return 0;
}
