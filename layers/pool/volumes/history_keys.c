/* history_keys.c: the keys that take one record a line: `volume`, `snapshot-every` and
 * `snapshot-keep`. */
#include <string.h>

#include "../pool.h"

#define BLANKS " \t"
#define RESERVE "reserve"
#define LONGEST_LINE 160

struct line {
    char text[LONGEST_LINE];
    const char *name; /* or NULL for a rule that is for all volumes */
    uint64_t value;
};

static int copy_line(struct viola_node *node, const char *key, const char *text, struct line *line)
{
    *line = (struct line){0};
    if (strlen(text) >= sizeof(line->text))
        return viola_fail(node, EINVAL, "%s: '%.40s...' is too long", key, text);
    memcpy(line->text, text, strlen(text));
    return 0;
}

/* Ends the text after its first word, and gives the rest. */
static char *split(char *text)
{
    char *rest = text + strcspn(text, BLANKS);

    if (*rest)
        *rest++ = '\0';
    return rest + strspn(rest, BLANKS);
}

struct rule_key {
    const char *name, *least_text;
    enum viola_param_type type;
    uint64_t least;
};

static const struct rule_key every_key = {"snapshot-every", "1s", VIOLA_TYPE_DURATION,
                                          VIOLA_SECOND};
static const struct rule_key keep_key = {"snapshot-keep", "1", VIOLA_TYPE_NUMBER, 1};

/* A unit may stand apart from its number, as in "1 h", and is then no value by itself. */
static int parse_rule(struct viola_node *node, const struct rule_key *key, const char *text,
                      struct line *line)
{
    int err = copy_line(node, key->name, text, line);
    const char *value = split(line->text);

    if (*value && strchr("0123456789.", *value))
        line->name = line->text;
    if (!err && line->name)
        err = viola_check_name(node, line->name, strlen(line->name));
    if (!err)
        err = viola_parse(node, key->type, line->name ? value : text, &line->value);
    if (!err && line->value < key->least)
        err = viola_fail(node, EINVAL, "%s: '%s' is below %s", key->name, text, key->least_text);
    return err;
}

static bool is_same_name(const char *a, const char *b)
{
    return a && b ? strcmp(a, b) == 0 : a == b;
}

/* Among the first `count` lines. Zero if there is none for exactly this name. */
static uint64_t find_rule(struct viola_node *node, const struct rule_key *key,
                          const struct viola_list *lines, size_t count, const char *name)
{
    struct line line;

    for (size_t i = 0; i < count; i++)
        if (parse_rule(node, key, lines->items[i], &line) == 0 && is_same_name(line.name, name))
            return line.value;
    return 0;
}

static uint64_t rule_for(struct viola_node *node, const struct rule_key *key,
                         const struct viola_list *lines, const char *name)
{
    uint64_t own = find_rule(node, key, lines, lines->count, name);

    return own ? own : find_rule(node, key, lines, lines->count, NULL);
}

static int check_rules(struct viola_node *node, const struct rule_key *key,
                       const struct viola_list *lines)
{
    for (size_t i = 0; i < lines->count; i++) {
        struct line line;
        int err = parse_rule(node, key, lines->items[i], &line);

        if (err)
            return err;
        if (find_rule(node, key, lines, i, line.name))
            return viola_fail(node, EINVAL, "%s is given twice for %s", key->name,
                              line.name ? line.name : "all volumes");
    }
    return 0;
}

/* Neither half of a history is of use without the other, and no default may delete snapshots. */
static int check_pairs(struct viola_node *node)
{
    const struct pool *pool = viola_state(node);
    const struct viola_list *every = &pool->snapshot_every, *keep = &pool->snapshot_keep;
    struct line line;

    for (size_t i = 0; i < every->count; i++)
        if (parse_rule(node, &every_key, every->items[i], &line) == 0 &&
            !rule_for(node, &keep_key, keep, line.name))
            return viola_fail(node, EINVAL, "'snapshot-every = %s' needs a 'snapshot-keep'",
                              every->items[i]);
    for (size_t i = 0; i < keep->count; i++)
        if (parse_rule(node, &keep_key, keep->items[i], &line) == 0 &&
            (line.name ? !rule_for(node, &every_key, every, line.name) : !every->count))
            return viola_fail(node, EINVAL, "'snapshot-keep = %s' needs a 'snapshot-every'",
                              keep->items[i]);
    return 0;
}

int keys_check(struct viola_node *node)
{
    const struct pool *pool = viola_state(node);
    int err = viola_check_volumes(node, &pool->volume, RESERVE);

    if (pool->chunk % BLOCK_BYTES)
        return viola_fail(node, EINVAL, "chunk must be a multiple of 4K");
    if (!err)
        err = check_rules(node, &every_key, &pool->snapshot_every);
    if (!err)
        err = check_rules(node, &keep_key, &pool->snapshot_keep);
    return err ? err : check_pairs(node);
}

bool keys_name_volume(struct pool *pool, const char *name)
{
    return viola_lists_volume(&pool->volume, name);
}

bool keys_history_of(struct pool *pool, const char *name, uint64_t *every, uint64_t *keep)
{
    *every = rule_for(pool->node, &every_key, &pool->snapshot_every, name);
    *keep = *every ? rule_for(pool->node, &keep_key, &pool->snapshot_keep, name) : 0;
    return *keep;
}

static int create_if_absent(struct viola_node *node, const char *name, uint64_t size, bool reserves)
{
    struct pool *pool = viola_state(node);

    return catalog_find(pool, name) ? -EEXIST : create_volume(pool, name, size, reserves);
}

int keys_create_volumes(struct pool *pool)
{
    return viola_create_listed(pool->node, &pool->volume, RESERVE, create_if_absent);
}
