/* plan.c: compares nodes by name, from the bottom up, and predicts which data each will show. */
#include "graph/change/plan.h"

#include "base/text.h"
#include "graph/core/identity.h"
#include "graph/core/store_hooks.h"
#include "graph/lien/lien.h"
#include "graph/volume/volume.h"

struct step *plan_find_step(const struct plan *plan, const char *name)
{
    /* Names are interned. */
    for (size_t i = 0; i < plan->step_count; i++)
        if (plan->steps[i].spec->config->name == name)
            return &plan->steps[i];
    return NULL;
}

const struct export_config *plan_find_export(const struct plan *plan, const char *name)
{
    return config_find_export(&plan->checked->config, name);
}

static bool is_same_type(const struct step *step)
{
    return step->node &&
           step->node->spec->config->section->type == step->spec->config->section->type;
}

/* Returns the storage that the node will have. The open file counts if its path has been deleted,
 * and in an undo, where the config's view of the path is older than the node's. */
static const struct backing *future_backing(const struct plan *plan, const struct step *step)
{
    bool is_outdated = !step->spec->backing.exists || plan->checked == plan->graph->checked;
    bool stays = is_outdated && is_same_type(step) &&
                 step->spec->backing_path == step->node->spec->backing_path;

    return stays ? &step->node->backing : &step->spec->backing;
}

static bool shrinks(const struct step *step)
{
    const struct node_spec *spec = step->spec;

    for (size_t i = 0; is_same_type(step) && i < spec->plugin->param_count; i++)
        if ((spec->plugin->layer.params[i].flags & VIOLA_GROWS) && spec->values[i].is_given &&
            spec->values[i].number < step->node->before.size)
            return true;
    return false;
}

/* A store whose members can change keeps its identity as long as any member stays. */
static bool keeps_a_member(const struct plan *plan, const struct step *step)
{
    const struct node_config *config = step->spec->config;

    for (size_t i = 0; i < config->child_count; i++)
        for (size_t j = 0; j < step->node->child_count; j++)
            if (plan_step_of(plan, config->children[i])->identity ==
                step->node->children[j].node->id.identity)
                return true;
    return false;
}

static uint64_t predict_identity(const struct plan *plan, const struct step *step)
{
    const struct node_config *config = step->spec->config;
    AUTO_FREE uint64_t *children = must_calloc(config->child_count, sizeof(*children));

    for (size_t i = 0; i < config->child_count; i++)
        children[i] = plan_step_of(plan, config->children[i])->identity;
    uint64_t identity = identity_of(step->spec, future_backing(plan, step), children,
                                    identifying_children(step->spec, step->node));
    if (step->spec->has_changing_members && is_same_type(step) && node_is_open(step->node)) {
        if (!keeps_a_member(plan, step))
            return hash_text(identity, "other members");
        if (step->node->id.alias.is_set && step->spec->is_transparent)
            return step->node->id.identity;
    }
    if (shrinks(step))
        return hash_text(identity, "shrunk");
    if (!step->node || !node_is_open(step->node) || identity != step->node->id.native)
        return identity;

    const struct viola_node *twin = node_leaving_twin(step->node, plan->checked);
    return twin ? twin->id.identity : step->node->id.identity;
}

static bool key_has_changed(const struct step *step, size_t index)
{
    return !values_are_equal(&step->spec->values[index], &step->node->spec->values[index]);
}

static bool takes_over(const struct plan *plan, const struct step *step)
{
    const struct viola_node *twin = node_leaving_twin(step->node, plan->checked);

    return twin && twin->id.identity == step->identity;
}

/* A store finds its members only when it opens, so any change among them means reopening it. */
static bool has_same_members(const struct plan *plan, const struct step *step)
{
    const struct viola_node *node = step->node;
    const struct viola_child *outgoing;

    for (size_t i = 0; i < node->child_count; i++) {
        const struct step *child = plan_step_of(plan, step->spec->config->children[i]);

        if (child->node != node->children[i].node ||
            (edge_is_relied_on(&node->children[i]) && child->action != ACTION_KEEP))
            return false;
    }
    for (size_t i = 0; (outgoing = store_hooks->outgoing_member(node, i)); i++) {
        const struct step *own = plan_find_step(plan, outgoing->node->name);

        if (!own || own > step || own->is_disturbed || !own->spec->config->is_unused)
            return false;
    }
    return node->spec->members.count == step->spec->members.count;
}

/* If a section that the owner reads has changed, any of its volumes may show other data. */
static bool owner_reads_changed_section(const struct plan *plan, const struct step *link)
{
    const struct step *owner = plan_step_of(plan, link->spec->config->children[0]);

    return owner->node && owner->node->spec->sections_hash != owner->spec->sections_hash;
}

static bool can_stay_open(const struct plan *plan, const struct step *step)
{
    const struct viola_node *node = step->node;
    const struct node_spec *spec = step->spec;

    if (!node_is_open(node) || node->spec->plugin != spec->plugin ||
        node->spec->is_read_only != spec->is_read_only ||
        node->child_count != spec->config->child_count ||
        (node->id.identity != step->identity && !takes_over(plan, step)) ||
        node_fails_requests(node) || node->health.lacks_store || node->health.lacks_destination ||
        node->spec->has_store != spec->has_store ||
        node->spec->sections_hash != spec->sections_hash ||
        (spec->config->is_link && owner_reads_changed_section(plan, step)) ||
        (spec->has_changing_members && !has_same_members(plan, step)))
        return false;
    for (size_t i = 0; i < spec->plugin->param_count; i++)
        if (key_has_changed(step, i) &&
            !(spec->plugin->layer.params[i].flags & (VIOLA_LIVE | VIOLA_GROWS | VIOLA_BACKING)))
            return false;
    return true;
}

static bool backing_is_free(const struct plan *plan, const struct node_spec *spec)
{
    list_for_each (struct viola_node, node, &plan->graph->nodes)
        if (spec->backing_path && backings_overlap(&node->backing, &spec->backing))
            return false;
    return true;
}

bool plan_swaps_edge(const struct plan *plan, const struct viola_child *edge,
                     const struct node_config *target)
{
    const struct step *step = plan_step_of(plan, target);

    return step->node != edge->node || step->action != ACTION_KEEP;
}

static void decide(const struct plan *plan, struct step *step)
{
    const struct node_config *config = step->spec->config;

    step->node = graph_find_node(plan->graph, config->name);
    step->identity = predict_identity(plan, step);
    step->action = !step->node                 ? ACTION_ADD
                   : can_stay_open(plan, step) ? ACTION_KEEP
                                               : ACTION_REOPEN;
    step->is_dispensable = step->node && step->node->health.is_written_off;
    step->must_open = !step->node || (node_is_open(step->node) && !step->is_dispensable);
    step->is_isolated = !step->node && backing_is_free(plan, step->spec);
    step->is_disturbed = step->action != ACTION_KEEP;
    for (size_t i = 0; i < config->child_count; i++) {
        const struct step *child = plan_step_of(plan, config->children[i]);

        step->is_isolated &= child->is_isolated;
        step->is_disturbed = step->is_disturbed || child->is_disturbed ||
                             plan_swaps_edge(plan, &step->node->children[i], config->children[i]);
        /* What lies on a missing disk may change without the disk coming back. */
        if (!child->must_open && !(step->node && node_is_open(step->node)))
            step->must_open = false;
    }
}

void plan_create(struct plan *plan, struct graph *graph, const struct checked_config *checked)
{
    size_t count = checked->config.node_count;

    *plan = (struct plan){graph, checked, must_calloc(count, sizeof(struct step)), count};
    for (size_t i = 0; i < count; i++)
        plan->steps[i].spec = &checked->nodes[i];
    for (size_t i = 0; i < count; i++)
        decide(plan, &plan->steps[i]);
}

void plan_free(struct plan *plan)
{
    free(plan->steps);
}

const char *plan_harm_to(const struct plan *plan, const struct export *export)
{
    const struct export_config *config = plan_find_export(plan, export->config->name);

    if (!config || config->is_wildcard != export->config->is_wildcard)
        return "would be removed";
    if (export->is_from_wildcard && volume_has_layer(export->edge.node, plan->checked))
        return "would be hidden by a layer";
    if (export->is_from_wildcard && plan_step_of(plan, config->node)->node != export_base(export))
        return "would show other data";
    if (!export_is_serving(export))
        return NULL;
    if (plan_step_of(plan, config->node)->identity != export_base(export)->id.identity)
        return "would show other data";
    if (export_is_read_only(plan->checked, config) && !export->edge.is_read_only)
        return "would become read-only";
    return NULL;
}

static bool loses_its_store(const struct plan *plan, const struct viola_node *node,
                            const struct step *step)
{
    struct viola_nodes now = node->spec->members, next = step->spec->members;

    for (size_t i = 0; now.first && i < now.count; i++)
        if (i >= next.count ||
            plan_step_of(plan, step->spec->config->children[next.first + i])->identity !=
                node->children[now.first + i].node->id.identity)
            return true;
    return false;
}

static bool will_lie_on(const struct plan *plan, const struct step *top, const struct step *step)
{
    while (top != step && top->spec->is_transparent)
        top = plan_step_of(plan, top->spec->config->children[0]);
    return top == step;
}

static bool lies_on(const struct viola_node *top, const struct viola_node *node)
{
    while (top != node && top->spec->is_transparent)
        top = top->children[0].node;
    return top == node;
}

/* Swapping two transparent layers keeps the identity, but one may hold data that the other
 * lacks. */
static bool trades_places(const struct plan *plan, const struct step *step)
{
    for (const struct step *other = plan->steps; other < plan->steps + plan->step_count; other++)
        if (other != step && other->node && spec_keeps_track(other->spec) &&
            ((lies_on(step->node, other->node) && will_lie_on(plan, other, step)) ||
             (lies_on(other->node, step->node) && will_lie_on(plan, step, other))))
            return true;
    return false;
}

bool plan_takes_out(const struct plan *plan, const struct viola_node *node)
{
    const struct step *step = plan_find_step(plan, node->name);

    /* An added node may be open already. */
    return node_is_open(node) && node->layer->leave && !(step && step->action == ACTION_ADD) &&
           (!step || step->spec->plugin != node->spec->plugin ||
            step->identity != node->id.identity ||
            step->spec->config->is_unused > node->spec->config->is_unused ||
            loses_its_store(plan, node, step) || trades_places(plan, step));
}
