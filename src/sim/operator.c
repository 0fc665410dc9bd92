/* operator.c: the commands that an operator runs to change a graph, in their order. */
#include "sim/operator.h"

#include "graph/change/graph_life.h"
#include "graph/change/plan.h"
#include "graph/plugin/job.h"
#include "sim/impact.h"
#include "sim/life.h"
#include "sim/traits.h"
#include "sim/versions.h"
#include "store/hooks.h"

#define AIMED_EVENTS 150

/* A plain `crypt` shows a blank disk as noise, so a store on a new one needs `init --force`. */
static json_t *list_forced(size_t stage)
{
    json_t *names = json_array();

    for_each_spec (spec, stages.configs[stage]) {
        for (size_t i = 0; spec->has_store && i < spec->config->child_count; i++) {
            const struct node_config *child = spec->config->children[i];

            if (key_is(child_of(spec, i), "format", "plain") &&
                !(stage && stage_find_node(stage - 1, child->name)))
                json_array_append_new(names, json_string(child->name));
        }
    }
    return names;
}

int operator_initialize(struct error *error)
{
    json_t *forced = list_forced(0);

    graph.forced = forced;
    int err = graph_initialize(&graph, stages.configs[0], error);
    graph.forced = NULL;
    json_decref(forced);
    return err;
}

struct departure {
    const char *node, *member;
};

/* Finds a member that still has a role, and that the next config drops without a replacement. */
static bool find_departure(struct departure *departure)
{
    struct viola_member_info info;

    list_for_each (struct viola_node, node, &graph.nodes) {
        if (!node_is_open(node) || !traits_of(node->spec)->can_reshape)
            continue;
        for (size_t slot = 0; slot < VIOLA_MAX_MEMBERS; slot++) {
            const struct node_spec *member = viola_member_info(node, slot, &info)
                                                 ? stage_find_node(world->stage, info.name)
                                                 : NULL;
            const struct disk *disk = member ? sole_disk_of(member) : NULL;

            if (disk && !disk_is_in(disk, world->stage + 1) &&
                !disk_is_replaced_in(disk, world->stage + 1)) {
                *departure = (struct departure){node->name, member->config->name};
                return true;
            }
        }
    }
    return false;
}

static void evacuate(void)
{
    struct departure departure;
    struct error ignored;

    if (find_departure(&departure) &&
        versions_call(departure.node, "evacuate", departure.member, &ignored) == 0)
        life_await_jobs();
}

/* A closed node cannot say which members it needs, and a job may still be taking one in. */
static bool members_may_be_needed(void)
{
    struct departure unused;

    list_for_each (struct viola_node, node, &graph.nodes)
        if (traits_of(node->spec)->can_reshape && stage_drops_disk(world->stage + 1) &&
            (!node_is_open(node) || node_has_jobs(node)))
            return true;
    return find_departure(&unused);
}

static bool harms_clients(const struct plan *plan)
{
    list_for_each (struct export, export, &graph.exports)
        if (plan_harm_to(plan, export) || !export_is_serving(export))
            return true;
    return false;
}

static int record_change(const struct checked_config *checked, struct error *error)
{
    world->stage++;
    world->changes++;
    world->has_changed_under_fault |= life_has_met_fault();
    return 0;
}

static int apply(struct error *error)
{
    const struct apply_options options = {true, record_change, .keeps_configs = true};
    struct checked_config *next = stages.configs[world->stage + 1];
    json_t *forced = list_forced(world->stage + 1);
    struct plan plan;

    world->life.openers++;
    world->life.is_applying = true;
    impact_note_change();
    graph.forced = forced;
    plan_create(&plan, &graph, next);
    int err = life_is_stopping() || harms_clients(&plan)
                  ? FAIL(error, EBUSY, "its clients would see other data")
                  : graph_apply(&plan, next, &options, error);
    plan_free(&plan);
    graph.forced = NULL;
    json_decref(forced);
    world->life.is_applying = false;
    world->life.openers--;
    return err;
}

/* A change of shape takes few events, so a crash that was drawn earlier would seldom meet it. */
static void aim_crash(void)
{
    list_for_each (struct viola_node, node, &graph.nodes)
        if (traits_of(node->spec)->can_reshape && node_has_jobs(node) && one_in(2))
            world->fate.events_to_crash = 1 + random_below(AIMED_EVENTS);
}

int operator_apply_next(void)
{
    struct error error;

    evacuate();
    mutex_lock(&graph.changing);
    int err = members_may_be_needed() ? FAIL(&error, EBUSY, "a member that leaves is not empty yet")
                                      : apply(&error);
    mutex_unlock(&graph.changing);
    narrate("apply of config %zu: %s", world->stage + (err != 0), err ? error.text : "done");
    if (!err)
        aim_crash();
    return err;
}

static bool is_evacuated(struct viola_node *node, const char *name)
{
    struct viola_member_info info;

    for (size_t slot = 0; slot < VIOLA_MAX_MEMBERS; slot++)
        if (viola_member_info(node, slot, &info) && strcmp(info.name, name) == 0)
            return info.is_retired;
    return true;
}

/* The clients evacuate children at random, and a later config may count on those. */
bool operator_take_back(void)
{
    bool has_taken = false;

    mutex_lock(&graph.changing);
    list_for_each (struct viola_node, node, &graph.nodes) {
        if (!node_is_open(node) || !traits_of(node->spec)->can_reshape ||
            !node->health.degraded_reason)
            continue;
        for (size_t i = 0; i < node->spec->config->on_count; i++) {
            const char *name = node->children[i].node->name;

            if (is_evacuated(node, name))
                has_taken |= store_accept(node, name) == 0;
        }
    }
    mutex_unlock(&graph.changing);
    return has_taken;
}
