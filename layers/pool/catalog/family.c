/*
 * family.c: the tree of versions in memory.
 *
 * The versions of one branch form a chain, in order of their ids. So a version's ancestors are the
 * earlier versions of its branch, then its fork and the earlier versions of that branch, and so on.
 */
#include "catalog.h"

static uint64_t branch_of(const struct version *version)
{
    return version->saved.id >> 32;
}

/* The next version in a pre-order walk of `top` and its descendants. */
static struct version *next_within(const struct version *top, const struct version *version,
                                   bool descends)
{
    if (descends && version->child)
        return version->child;
    while (version != top && !version->sibling)
        version = version->parent;
    return version == top ? NULL : version->sibling;
}

void family_find_forks(struct version *top)
{
    for (struct version *version = top; version; version = next_within(top, version, true)) {
        struct version *parent = version->parent;

        version->fork = parent && branch_of(parent) == branch_of(version) ? parent->fork : parent;
        /* Only memory changes here. The listing is saved before any ancestor leaves the tree. */
        if (parent) {
            viola_lineage_merge(&version->saved.lineage, &parent->saved.lineage);
            viola_lineage_add(&version->saved.lineage, parent->saved.name);
        }
    }
}

void family_attach(struct version *version, struct version *parent)
{
    version->parent = parent;
    version->sibling = parent ? parent->child : NULL;
    if (parent)
        parent->child = version;
}

void family_detach(struct version *version)
{
    if (!version->parent)
        return;

    struct version **link = &version->parent->child;
    while (*link != version)
        link = &(*link)->sibling;
    *link = version->sibling;
    version->parent = version->sibling = NULL;
}

uint64_t family_new_branch(const struct pool *pool, const struct version *parent)
{
    uint64_t highest = 0;

    for (size_t i = 0; i < pool->all.count; i++)
        if (pool->all.items[i]->saved.family == parent->saved.family)
            highest = viola_max(highest, branch_of(pool->all.items[i]));
    return (highest + 1) << 32;
}

struct version *family_write_target(struct version *volume)
{
    struct version *parent = volume->parent;

    return parent && parent->saved.state == DEAD && !parent->child->sibling ? parent : volume;
}

int family_walk(struct version *start, int (*visit)(void *context, struct version *version),
                void *context)
{
    for (struct version *top = start, *seen = NULL; top; seen = top, top = top->parent) {
        int step = top == start ? GO_ON : visit(context, top);

        if (step != GO_ON)
            return step < 0 ? step : 0;
        for (struct version *version = top->child; version;
             version = next_within(top, version, step == GO_ON)) {
            step = version == seen ? TURN_BACK : visit(context, version);
            if (step < 0 || step == STOP)
                return step < 0 ? step : 0;
        }
    }
    return 0;
}
