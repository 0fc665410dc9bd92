/* history_keys.c: the keys `snapshot-every` and `snapshot-keep`, whose lines are [VOLUME] VALUE. */

#include "volumes.h"

#define BLANKS " \t"
#define LONGEST_LINE 160

struct line {
    char text[LONGEST_LINE];
    const char *name; /* or NULL for a rule that is for all volumes */
    uint64_t value;
};

/* Ends the text after its first word, and returns the rest. */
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

/* The first word names a volume only if a number follows it, since "1 h" is a value too. */
static int parse_rule(struct viola_node *node, const struct rule_key *key, const char *text,
                      struct line *line)
{
    *line = (struct line){0};
    if (strlen(text) >= sizeof(line->text))
        return viola_fail(node, EINVAL, "%s: '%.40s...' is too long", key->name, text);
    memcpy(line->text, text, strlen(text));

    const char *value = split(line->text);
    line->name = *value && strchr("0123456789.", *value) ? line->text : NULL;

    int err = line->name ? viola_check_name(node, line->name, strlen(line->name)) : 0;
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

/* Searches the first `count` lines for exactly this name. Returns zero if none has it. */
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

/* Each key needs the other, since no default may delete snapshots. */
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

int history_check_keys(struct viola_node *node)
{
    const struct pool *pool = viola_state(node);
    int err = check_rules(node, &every_key, &pool->snapshot_every);

    if (!err)
        err = check_rules(node, &keep_key, &pool->snapshot_keep);
    return err ? err : check_pairs(node);
}

bool history_rules_of(struct pool *pool, const char *name, uint64_t *every, uint64_t *keep)
{
    *every = rule_for(pool->node, &every_key, &pool->snapshot_every, name);
    *keep = *every ? rule_for(pool->node, &keep_key, &pool->snapshot_keep, name) : 0;
    return *keep;
}
