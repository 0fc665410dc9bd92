/*
 * version_verbs.c: each verb, and what it does to the model.
 *
 * What a verb adds or removes is uncertain from before it starts until it has succeeded. After a
 * crash or an error, the next life finds out.
 */
#include <inttypes.h>
#include <stdio.h>

#include "graph/plugin/job.h"
#include "sim/impact.h"
#include "sim/life.h"
#include "sim/versions.h"
#include "store/hooks.h"

#define SCRUB_PATIENCE 200 /* milliseconds */

struct word {
    char text[2 * NAME_BYTES];
};

static struct viola_node *open_node_with_verb(const char *name, const char *wanted)
{
    struct viola_node *node = graph_find_node(&graph, name);

    if (!node || !node_is_open(node) || node->spec->is_read_only)
        return NULL;
    for (const struct viola_verb *verb = node->layer->verbs; verb->name; verb++)
        if (strcmp(verb->name, wanted) == 0)
            return node;
    return NULL;
}

/* `second` may be NULL. */
static int call(const char *node_name, const char *verb, const char *first, const char *second,
                bool is_forced, struct error *error)
{
    struct viola_node *node = open_node_with_verb(node_name, verb);
    const char *words[] = {first, second};
    struct verb_call request = {verb,
                                words,
                                (size_t)(first != NULL) + (second != NULL),
                                "/",
                                .result = json_object(),
                                .is_forced = is_forced};

    narrate("%s %s %s", verb, first ? first : node_name, second ? second : "");
    int err = node ? node_run_verb(node, &request, error) : FAIL(error, ENODEV, "it is closed");
    narrate("%s %s: %s", verb, first ? first : node_name, err ? error->text : "done");
    json_decref(request.result);
    world->verbs++;
    return err;
}

int versions_call(const char *node_name, const char *verb, const char *word, struct error *error)
{
    return call(node_name, verb, word, NULL, false, error);
}

static bool may_lack_space(const char *verb, const struct impact *impact)
{
    bool frees_space = strcmp(verb, "delete") == 0 || strcmp(verb, "unmark") == 0;

    return frees_space ? impact->may_starve : impact->may_be_full;
}

/* Runs a verb, which only a fault, a lack of space, a client or a change of the config may fail. */
static int run(const char *node_name, const char *verb, const char *first, const char *second,
               bool is_forced)
{
    struct error error;
    uint64_t began_at = world->clock;
    int err = call(node_name, verb, first, second, is_forced, &error);
    struct impact impact = impact_on_node(node_name);

    bool was_reopened = graph.is_applying && (err == -ECANCELED || err == -ENODEV);
    if (err && err != -EBUSY && !was_reopened && !impact_allows_failure(&impact, began_at) &&
        !(err == -ENOSPC && may_lack_space(verb, &impact)))
        life_fail("'%s %s' failed, which no fault explains: %s", verb, first, error.text);
    if (graph.has_volume_changes)
        life_retry();
    return err;
}

bool versions_delete_by_force(const char *node_name, const char *name)
{
    return open_node_with_verb(node_name, "delete") &&
           run(node_name, "delete", name, NULL, true) == 0;
}

static struct word word_for(const struct volume *volume)
{
    struct word word;

    snprintf(word.text, sizeof(word.text), "%s/%s", volume->node_name, volume->short_name);
    return word;
}

static struct word number_word(const char *prefix, uint64_t number)
{
    struct word word;

    snprintf(word.text, sizeof(word.text), "%s%" PRIu64, prefix, number);
    return word;
}

/* The name of a writable wildcard export of the node's volumes, or NULL. */
static const char *wildcard_of(const char *node_name)
{
    list_for_each (struct export, export, &graph.exports)
        if (export->config->is_wildcard && !export->is_from_wildcard &&
            !export_is_read_only(graph.checked, export->config) &&
            strcmp(export->edge.node->name, node_name) == 0)
            return export->name;
    return NULL;
}

static void name_volume(struct volume *volume, const char *node_name, const char *short_name)
{
    snprintf(volume->node_name, NAME_BYTES, "%s", node_name);
    snprintf(volume->short_name, NAME_BYTES, "%.130s", short_name);
    snprintf(volume->export_name, NAME_BYTES, "%.64s/%.130s", wildcard_of(node_name), short_name);
}

static void begin(struct volume *volume)
{
    volume->standing = UNCERTAIN;
    volume->has_verb = true;
}

static void end(struct volume *volume, int err, enum standing standing)
{
    volume->standing = err ? UNCERTAIN : standing;
    volume->has_verb = false;
    volume->followed = NULL;
}

static bool is_made_by_verb(const struct volume *volume)
{
    return !volume->is_from_config && !volume->is_mark;
}

static bool is_writable(const struct volume *volume)
{
    return *volume->short_name && !volume->is_frozen;
}

static bool is_snapshot(const struct volume *volume)
{
    return volume->is_frozen && !volume->is_mark;
}

static bool is_resizable(const struct volume *volume)
{
    return is_writable(volume) && is_made_by_verb(volume);
}

static bool is_a_mark(const struct volume *volume)
{
    return volume->is_mark;
}

static bool is_plain_export(const struct volume *volume)
{
    return volume->is_from_config && !*volume->short_name;
}

static bool is_idle(const struct volume *volume)
{
    return volume->standing == PRESENT && !volume->has_verb && !volume->next_size;
}

static struct volume *choose(const char *verb, bool (*suits)(const struct volume *volume))
{
    struct volume *chosen = NULL;
    uint64_t seen = 0;

    for_each_volume (volume)
        if (is_idle(volume) && suits(volume) && open_node_with_verb(volume->node_name, verb) &&
            (!*volume->short_name || wildcard_of(volume->node_name)) && one_in(++seen))
            chosen = volume;
    return chosen;
}

static struct viola_node *choose_node(const char *verb, bool needs_wildcard)
{
    struct viola_node *chosen = NULL;
    uint64_t seen = 0;

    list_for_each (struct viola_node, node, &graph.nodes)
        if (open_node_with_verb(node->name, verb) && (!needs_wildcard || wildcard_of(node->name)) &&
            one_in(++seen))
            chosen = node;
    return chosen;
}

bool versions_can_create(void)
{
    return choose_node("create", true);
}

static bool create(void)
{
    const struct viola_node *node = choose_node("create", true);
    struct volume *volume = node ? model_new_volume() : NULL;

    if (!volume)
        return false;
    model_lay_out(volume, (one_in(2) ? MIB : 1024 * MIB * random_scale(4096)) +
                              PAGE_BYTES * random_below(64));
    model_clear_from(volume, 0);
    name_volume(volume, node->name, number_word("v", ++model->tick).text);
    begin(volume);
    end(volume,
        run(volume->node_name, "create", word_for(volume).text, number_word("", volume->size).text,
            false),
        PRESENT);
    return true;
}

static bool remove_one(const char *verb, bool (*suits)(const struct volume *volume))
{
    struct volume *volume = choose(verb, suits);

    if (!volume)
        return false;
    begin(volume);
    volume->upheavals++;

    int err = run(volume->node_name, verb, volume->is_mark ? volume->mark : word_for(volume).text,
                  NULL, !volume->is_mark && one_in(2));
    end(volume, err == -EBUSY ? 0 : err, err ? PRESENT : ABSENT);
    return true;
}

static bool delete_version(void)
{
    return remove_one("delete", is_made_by_verb);
}

static bool unmark(void)
{
    return remove_one("unmark", is_a_mark);
}

static bool resize(void)
{
    struct volume *volume = choose("resize", is_resizable);

    if (!volume)
        return false;

    const struct stretch *stretch =
        &volume->stretches[one_in(2) ? 1 : random_below(volume->stretch_count)];
    uint64_t size = align_up((stretch->first + 1 + random_below(2 * stretch->count)) * SECTOR_BYTES,
                             PAGE_BYTES);
    volume->next_size = size;
    volume->has_verb = true;
    volume->upheavals += size < volume->size;

    int err = run(volume->node_name, "resize", word_for(volume).text, number_word("", size).text,
                  size < volume->size);
    volume->has_verb = false;
    if (err)
        return true;
    if (size < volume->size)
        model_clear_from(volume, size);
    volume->size = size;
    volume->next_size = 0;
    return true;
}

/* NULL if the model is full. */
static struct volume *begin_freezing(struct volume *source, bool is_mark)
{
    struct volume *frozen = source ? model_new_volume() : NULL;
    struct word name;

    if (!frozen)
        return NULL;
    /* Its node may have recovered from a fault, and no client of the source has noticed yet. */
    if (impact_on_export(source->export_name).may_lose_writes)
        model_lose_unflushed(source);
    model_copy(frozen, source);
    frozen->is_frozen = true;
    frozen->is_mark = is_mark;
    frozen->followed = source;
    memcpy(frozen->source_name, source->export_name, NAME_BYTES);
    snprintf(frozen->mark, NAME_BYTES, "m%" PRIu32, ++model->tick);
    snprintf(name.text, sizeof(name.text), "%s@%s",
             is_mark ? source->export_name : source->short_name, frozen->mark);
    if (is_mark) {
        memcpy(frozen->node_name, source->node_name, NAME_BYTES);
        snprintf(frozen->export_name, NAME_BYTES, "%.190s", name.text);
    } else {
        name_volume(frozen, source->node_name, name.text);
    }
    source->has_verb = true;
    begin(frozen);
    return frozen;
}

static void end_freezing(struct volume *frozen, int err)
{
    frozen->followed->has_verb = false;
    end(frozen, err, PRESENT);
}

static bool snapshot(void)
{
    struct volume *first = begin_freezing(choose("snapshot", is_writable), false);

    if (!first)
        return false;

    struct volume *other = one_in(2) ? choose("snapshot", is_writable) : NULL;
    struct volume *second = other && strcmp(other->node_name, first->node_name) == 0
                                ? begin_freezing(other, false)
                                : NULL;
    first->twin = second;
    if (second)
        second->twin = first;

    struct word second_word = word_for(second ? second : first);
    int err = run(first->node_name, "snapshot", word_for(first).text,
                  second ? second_word.text : NULL, false);
    end_freezing(first, err);
    if (second)
        end_freezing(second, err);
    return true;
}

static bool mark(void)
{
    struct volume *frozen = begin_freezing(choose("mark", is_plain_export), true);

    if (frozen)
        end_freezing(frozen, run(frozen->node_name, "mark", frozen->mark, NULL, false));
    return frozen;
}

/* `old` is the volume whose place the copy takes, or NULL. */
static bool branch(struct volume *origin, struct volume *old)
{
    struct volume *copy = origin ? model_new_volume() : NULL;

    if (!copy)
        return false;
    model_copy(copy, origin);
    name_volume(copy, origin->node_name,
                old ? old->short_name : number_word("c", ++model->tick).text);
    origin->has_verb = true;
    begin(copy);
    if (old) {
        const struct viola_node *node =
            node_find_volume(graph_find_node(&graph, old->node_name), old->short_name);

        copy->rival = old->identity = node->id.own;
        old->upheavals++;
        begin(old);
    }

    struct word name = word_for(copy);
    int err = run(copy->node_name, old ? "rollback" : "clone", word_for(origin).text,
                  old ? NULL : name.text, false);
    int doubt = err == -EBUSY ? 0 : err;
    origin->has_verb = false;
    end(copy, doubt, err ? ABSENT : PRESENT);
    if (old)
        end(old, doubt, err ? PRESENT : ABSENT);
    if (old && !doubt)
        copy->rival = old->identity = 0;
    return true;
}

static bool clone_snapshot(void)
{
    return branch(choose("clone", is_snapshot), NULL);
}

static bool can_be_gone_back_to(const struct volume *volume)
{
    const struct volume *source = is_snapshot(volume) ? find_present(volume->source_name) : NULL;

    return source && is_idle(source) && is_made_by_verb(source);
}

static bool roll_back(void)
{
    struct volume *origin = choose("rollback", can_be_gone_back_to);

    return origin && branch(origin, find_present(origin->source_name));
}

/* Either may be refused. */
static bool evacuate_or_accept(void)
{
    struct viola_node *node = one_in(3) ? choose_node("evacuate", false) : NULL;
    struct error ignored;

    if (!node)
        return false;

    const char *name = node->name,
               *child = viola_child_name(viola_child(node, random_below(viola_child_count(node))));
    if (one_in(2)) {
        call(name, "evacuate", child, NULL, false, &ignored);
        return true;
    }
    mutex_lock(&graph.changing);
    node = open_node_with_verb(name, "evacuate");
    if (node && node->store)
        narrate("accept %s: %d", child, store_accept(node, child));
    mutex_unlock(&graph.changing);
    return true;
}

/* A scrub whose maps do not add up fails with -EUCLEAN. */
static bool scrub(void)
{
    const struct viola_node *node = choose_node("scrub", true);
    const char *name = node ? node->name : NULL;
    struct error ignored;

    if (!node || call(name, "scrub", NULL, NULL, false, &ignored) < 0)
        return node;
    for (int waited = 0; waited < SCRUB_PATIENCE && (node = open_node_with_verb(name, "scrub"));
         waited++) {
        if (strstr(node->job.failure ? node->job.failure : "", strerror(EUCLEAN)) &&
            impact_on_node(name).fails_until != FOREVER)
            life_fail("the scrub of '%s' has found that its maps are wrong", name);
        if (!node_has_jobs(node))
            break;
        viola_sleep(VIOLA_MILLISECOND);
    }
    return true;
}

void versions_run_verb(void)
{
    static bool (*const verbs[])(void) = {snapshot,       snapshot,
                                          snapshot,       snapshot,
                                          clone_snapshot, clone_snapshot,
                                          roll_back,      roll_back,
                                          delete_version, delete_version,
                                          delete_version, delete_version,
                                          delete_version, delete_version,
                                          delete_version, resize,
                                          resize,         mark,
                                          unmark,         scrub,
                                          scrub,          evacuate_or_accept,
                                          create};

    if (!choose("create", is_writable) && create())
        return;
    /* Try several times, for a layer that has few of these verbs. */
    for (int tries = 0; tries < 3 && !verbs[random_below(COUNT_OF(verbs))](); tries++)
        continue;
}
