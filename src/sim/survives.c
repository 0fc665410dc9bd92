/* survives.c: holds each node to the number of lost members that its status promises to survive. */
#include "sim/survives.h"

#include <inttypes.h>

#include "sim/faults.h"
#include "sim/impact.h"
#include "sim/life.h"
#include "sim/traits.h"

static bool read_claim(const struct viola_node *node, uint64_t *losses)
{
    return world->life.has_served && !world->life.is_applying && node_is_open(node) &&
           life_read_status(node, "survives", losses);
}

void survives_check_least(void)
{
    list_for_each (struct viola_node, node, &graph.nodes) {
        uint64_t claimed;

        if (read_claim(node, &claimed) && claimed < impact_losses_left(node->spec))
            life_fail("'%s' survives the loss of %" PRIu64 " members, and must survive that of %u",
                      node->name, claimed, impact_losses_left(node->spec));
    }
}

/* A member with layers of its own may fail at the next start for reasons that its parent cannot
 * know. */
static bool has_only_plain_members(const struct node_spec *spec)
{
    for (size_t i = 0; i < spec->config->on_count; i++)
        if (!sole_disk_of(child_of(spec, i)))
            return false;
    return true;
}

void survives_note_claim(void)
{
    if (world->fault != FAULT_LOSS)
        return;
    list_for_each (struct viola_node, node, &graph.nodes) {
        uint64_t claimed;

        if (read_claim(node, &claimed) && claimed && has_only_plain_members(node->spec) &&
            one_in(2))
            world->life.claim = (struct claim){node->spec, claimed};
    }
}

void survives_take_members(struct claim claim)
{
    size_t count = claim.node->config->on_count;

    narrate("%s has claimed to survive the loss of %" PRIu64, claim.node->config->name,
            claim.losses);
    faults_end_all();
    for (size_t i = 0; i < count; i++) {
        if (random_below(count - i) >= claim.losses)
            continue;
        faults_take_away(sole_disk_of(child_of(claim.node, i)));
        claim.losses--;
    }
    world->claims_tested++;
}
