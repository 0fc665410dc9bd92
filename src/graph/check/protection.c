/* protection.c: works protection out from `suffices` and VIOLA_ENCRYPTS, and compares it. */
#include "graph/check/protection.h"

#include "graph/plugin/job.h"

bool spec_suffices(const struct node_spec *spec, uint64_t roles, uint64_t whole)
{
    struct viola_node node = node_with_keys_only(spec);
    bool suffices = whole == roles ||
                    (whole && node.layer->suffices && node.layer->suffices(&node, roles, whole));

    free(node.state);
    return suffices;
}

static uint64_t all_roles(const struct node_spec *spec)
{
    return spec->config->on_count < 64 ? viola_bit(spec->config->on_count) - 1 : UINT64_MAX;
}

/* Counts how many children, of any, the node can lose. Only a mirror gets more than 2. */
static unsigned count_tolerated(const struct node_spec *spec)
{
    size_t count = spec->config->on_count;
    bool bears_one = true, bears_two = true, needs_only_one = true;

    if (!spec->plugin->layer.suffices || !spec->has_store || spec_has_side_store(spec) || !count)
        return 0;

    uint64_t roles = all_roles(spec);
    for (size_t i = 0; i < count; i++) {
        needs_only_one = needs_only_one && spec_suffices(spec, roles, viola_bit(i));
        bears_one = bears_one && spec_suffices(spec, roles, roles & ~viola_bit(i));
        for (size_t j = 0; bears_two && j < i; j++)
            bears_two = spec_suffices(spec, roles, roles & ~viola_bit(i) & ~viola_bit(j));
    }
    return needs_only_one ? (unsigned)count - 1 : bears_one ? 1u + bears_two : 0u;
}

/* Children in `on` and spares hold the node's data. Others hold a header, metadata or a copy. */
static bool holds_data(const struct node_spec *spec, size_t index)
{
    return index < spec->config->on_count || spec_role(spec, index) == EDGE_SPARE;
}

/* Whether nothing that the node is given reaches a disk. */
static bool is_in_ram(const struct node_spec *spec)
{
    for (size_t i = 0; i < spec->config->child_count; i++)
        if (!is_in_ram(spec_child(spec, i)))
            return false;
    return spec->config->child_count || params_have_flag(spec->plugin->layer.params, VIOLA_IN_RAM);
}

static bool stores_plain_text(const struct node_spec *spec)
{
    return !spec->protection.hides && !is_in_ram(spec);
}

/* Returns the best protection that any one child gives. */
static struct protection best_child(const struct node_spec *spec)
{
    struct protection best = {0};

    for (size_t i = 0; spec && i < spec->config->on_count; i++) {
        best.survives = (unsigned)max_u64(best.survives, spec_child(spec, i)->protection.survives);
        best.hides |= spec_child(spec, i)->protection.hides;
    }
    return best;
}

static int compare_unsigned(const void *a, const void *b)
{
    return (*(const unsigned *)a > *(const unsigned *)b) -
           (*(const unsigned *)a < *(const unsigned *)b);
}

/* The data is lost soonest through the weakest children. */
static struct protection combine_children(const struct node_spec *spec)
{
    AUTO_FREE unsigned *survived = must_calloc(spec->config->child_count, sizeof(*survived));
    struct protection result = {.survives = spec->tolerated, .hides = best_child(spec).hides};
    size_t count = 0;

    for (size_t i = 0; i < spec->config->child_count; i++) {
        if (holds_data(spec, i)) {
            survived[count++] = spec_child(spec, i)->protection.survives;
            result.hides &= !stores_plain_text(spec_child(spec, i));
        }
    }
    qsort(survived, count, sizeof(*survived), compare_unsigned);
    for (size_t i = 0; i <= spec->tolerated; i++)
        result.survives += survived[i];
    return result;
}

static bool is_exempt(const struct node_spec *spec)
{
    return spec->config->allow_weaker || spec->is_read_only;
}

/* A child outside `on`, such as a cache's fast node or a `metadata` node, gets the node's data or
 * a journal with it. Only a cipher's own header is safe in the open. */
static bool leaks_to(const struct node_spec *spec, const struct node_spec *child)
{
    return !spec_has_flag(spec, VIOLA_ENCRYPTS) && best_child(spec).hides &&
           stores_plain_text(child);
}

void protection_assess(struct node_spec *spec)
{
    struct protection *own = &spec->protection, best = best_child(spec);

    spec->tolerated = count_tolerated(spec);
    if (spec->config->on_count)
        *own = combine_children(spec);
    /* The nodes above need not allow the same weakness again. */
    if (spec->config->allow_weaker)
        *own = (struct protection){(unsigned)max_u64(own->survives, best.survives), best.hides};
    own->hides |= spec_has_flag(spec, VIOLA_ENCRYPTS);
    for (size_t i = spec->config->on_count; !is_exempt(spec) && i < spec->config->child_count; i++)
        if (leaks_to(spec, spec_child(spec, i)))
            spec->leak_index = i;
}

/* Partitions of a disk have its medium, and image files each have their own. */
static bool lies_on_disk_of(const struct node_spec *top, const struct node_spec *sink)
{
    for (size_t i = 0; i < top->config->on_count; i++)
        if (lies_on_disk_of(spec_child(top, i), sink))
            return true;
    return top == sink ||
           (top->backing_path && sink->backing_path && top->backing.medium == sink->backing.medium);
}

/* A set of mirrored pairs loses nothing if halves of different pairs share a disk. */
static bool may_share(const struct node_spec *spec, uint64_t sharers)
{
    return spec->tolerated == 1 && !(sharers & ~all_roles(spec)) &&
           spec_suffices(spec, all_roles(spec), all_roles(spec) & ~sharers);
}

/* Looks at each sink beneath `part`, which is the child with this index or lies beneath it. */
static int check_own_disks(const struct node_spec *spec, size_t index, const struct node_spec *part,
                           struct error *error)
{
    const struct node_spec *other = NULL;
    uint64_t sharers = 0;
    int err = 0;

    for (size_t i = 0; !err && i < part->config->on_count; i++)
        err = check_own_disks(spec, index, spec_child(part, i), error);
    if (part->config->on_count)
        return err;
    for (size_t i = 0; i < spec->config->child_count; i++) {
        if (holds_data(spec, i) && lies_on_disk_of(spec_child(spec, i), part)) {
            sharers |= viola_bit(min_u64(i, 63));
            other = i == index ? other : spec_child(spec, i);
        }
    }
    if (!other || may_share(spec, sharers))
        return 0;
    return FAIL(error, EPERM,
                "'%s' and '%s' lie on one disk ('%s'), and would be lost together; put them on "
                "separate disks",
                spec_child(spec, index)->config->name, other->config->name, part->config->name);
}

static int fail_for_less_redundancy(const struct node_spec *child, uint64_t survived,
                                    struct error *error)
{
    return FAIL(error, EPERM,
                "its data lies where it survives the loss of %ju disk%s, but '%s' survives %u; "
                "make that as redundant",
                (uintmax_t)survived, survived == 1 ? "" : "s", child->config->name,
                child->protection.survives);
}

static int compare_child(const struct node_spec *spec, size_t index, const struct node_spec *former,
                         struct error *error)
{
    const struct node_spec *child = spec_child(spec, index);
    struct protection best = best_child(spec), before = best_child(former);
    uint64_t survived = max_u64(best.survives, before.survives);
    /* A redundant set may gain from a weak member. */
    bool may_survive_less =
        !spec->tolerated || (former && spec->protection.survives < former->protection.survives);

    if ((best.hides || before.hides) && stores_plain_text(child))
        return FAIL(
            error, EPERM,
            "data that is encrypted elsewhere would reach '%s' as plain text; encrypt that too",
            child->config->name);
    if (may_survive_less && child->protection.survives < survived)
        return fail_for_less_redundancy(child, survived, error);
    return spec->tolerated ? check_own_disks(spec, index, child, error) : 0;
}

static int check_side_child(const struct node_spec *spec, size_t index, struct error *error)
{
    const char *name = spec_child(spec, index)->config->name;

    if (!leaks_to(spec, spec_child(spec, index)))
        return 0;
    return FAIL(error, EPERM,
                "it lies on encrypted data, which would reach '%s' as plain text; put a crypt node "
                "on '%s' and name that instead, or put '%s' beneath the encryption",
                name, name, spec->config->name);
}

static int offer_allow_weaker(const struct node_spec *spec, struct error *error)
{
    return FAIL(error, EPERM, "%s, or set 'allow-weaker = yes' on '%s' if this is meant",
                error->text, spec->config->name);
}

int protection_check_child(const struct node_spec *spec, size_t index,
                           const struct node_spec *former, struct error *error)
{
    /* A transparent node's first child has the data already. */
    if (is_exempt(spec) || (!index && spec->is_transparent) || spec_has_flag(spec, VIOLA_PATHS))
        return 0;

    int err = holds_data(spec, index) ? compare_child(spec, index, former, error)
                                      : check_side_child(spec, index, error);
    return err ? offer_allow_weaker(spec, error) : 0;
}

/* Returns the child outside `on` without which the node's data is lost, or NULL. */
static const struct node_spec *vital_holder(const struct node_spec *spec)
{
    if (!spec || !spec->has_store || (spec->is_transparent && !spec->writes_back))
        return NULL;

    size_t index = spec->metadata_index ? spec->metadata_index : spec->members.first;
    return index ? spec_child(spec, index) : NULL;
}

int protection_check_store(const struct node_spec *spec, const struct node_spec *former,
                           struct error *error)
{
    const struct node_spec *holder = vital_holder(spec), *before = vital_holder(former);
    unsigned survived = best_child(spec).survives;

    if (!holder || is_exempt(spec) || holder->protection.survives >= survived ||
        (before && before->protection.survives <= holder->protection.survives))
        return 0;
    fail_for_less_redundancy(holder, survived, error);
    return offer_allow_weaker(spec, error);
}

int protection_check_edge(struct viola_node *node, const struct viola_child *edge)
{
    for (size_t i = 0; i < node->child_count; i++)
        if (edge == &node->children[i])
            return protection_check_child(node->spec, i, NULL, node_reason(node));
    return 0;
}
