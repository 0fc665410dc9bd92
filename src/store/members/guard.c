/*
 * guard.c: every request to a member passes here, and a failed request can drop the member.
 *
 * A layer learns that a member is out only once the member table says so durably. The store's own
 * writes do not wait for the table, since the flush that makes them durable does.
 */

#include "graph/fault/loss.h"
#include "store/journal/transaction.h"
#include "store/members/internal.h"

#define FIRST_RETRY_DELAY VIOLA_SECOND
#define LONGEST_RETRY_DELAY (3600 * VIOLA_SECOND)
/* After this long in, a member's earlier failures no longer delay its return. */
#define STABLE_TIME (600 * VIOLA_SECOND)

static void break_store(struct store *store)
{
    store->is_broken = true;
    if (store->tail.header && !store->is_read_only)
        store->tail.header->has_failed_flush = true;
}

void candidate_back_off(struct candidate *candidate)
{
    candidate->retry_delay =
        clamp_u64(2 * candidate->retry_delay, FIRST_RETRY_DELAY, LONGEST_RETRY_DELAY);
    candidate->retry_at = viola_now() + candidate->retry_delay;
}

bool member_drop(struct store *store, size_t slot, enum problem problem, const char *cause)
{
    struct candidate *candidate = store->members[slot].candidate;
    struct viola_node *node = store->node;

    if (store->is_broken)
        return false;
    edge_give_up(candidate->edge);
    if (!members_suffice_without(store, slot)) {
        break_store(store);
        node_break(node, "'%s' has failed (%s), and too few members are left",
                   candidate_name(candidate), cause);
        return false;
    }
    log_about(LEVEL_ERROR, node->name, "'%s' is out: %s", candidate_name(candidate), cause);
    if (store->tail.header && !store->is_read_only)
        store->tail.header->dropped |= viola_bit(slot);
    member_take_out(store, slot);
    candidate->problem = problem;
    if (viola_now() - candidate->admitted_at > STABLE_TIME)
        candidate->retry_delay = 0;
    candidate_back_off(candidate);
    members_announce(store);
    membership_job_start(store);
    return true;
}

/* Failed reads and trims drop no member: the layer repairs reads, and trims lose no data. */
static bool is_member_fault(const struct store *store, const struct viola_request *request, int err)
{
    if (err == VIOLA_GONE || err == -ETIMEDOUT)
        return true;
    if (!err || err == -ENOSPC || err == -EDQUOT || is_refused_fast_zero(request, err) ||
        (err == -EROFS && store->is_read_only))
        return false;
    return request->op == VIOLA_WRITE || request->op == VIOLA_ZERO || request->op == VIOLA_FLUSH;
}

static int submit_to_member(struct candidate *candidate, const struct viola_request *request)
{
    struct store *store = candidate->store;
    size_t slot = candidate->slot;

    if (!member_is_in(store, slot))
        return VIOLA_GONE;
    if (!store_is_redundant(store) || store->is_formatting)
        return edge_submit(candidate->edge, request);

    uint32_t tenure = store->member_table.slots[slot].tenure;
    int err = edge_submit_within(candidate->edge, request, store->schema.timeout);
    if (!member_is_in(store, slot) || store->member_table.slots[slot].tenure != tenure)
        return VIOLA_GONE;
    /* A member that has lost writes, for whatever reason, would serve old data in their place. */
    if (!is_member_fault(store, request, err) &&
        !(store->node->graph->failed_count && node_has_lost_writes(candidate->edge->node)))
        return err;

    bool hangs = err == -ETIMEDOUT;
    return member_drop(store, slot, hangs ? PROBLEM_HUNG : PROBLEM_FAILING,
                       hangs ? "it hangs"
                       : err ? strerror(-err)
                             : "it has lost writes")
               ? VIOLA_GONE
               : -EIO;
}

static int submit_for_layer(struct candidate *candidate, const struct viola_request *request)
{
    struct store *store = candidate->store;
    size_t slot = candidate->slot;
    struct span span = span_of(request->offset, request->length);
    struct range_hold hold;

    if (!store->freshness.is_checked || !op_changes_data(request->op) || !member_is_in(store, slot))
        return submit_to_member(candidate, request);
    /* A layer may trim unused space without an intent, which would have withdrawn its samples. */
    int err = request->op == VIOLA_TRIM && store->freshness.saves_at_flush
                  ? recent_withdraw(store, span)
                  : 0;
    if (err)
        return err;
    /* Writes that overlap could land in another order than they end, and leave a false sample. */
    range_lock(&store->members[slot].writes, &hold, span, true);
    recent_begin_write(store, slot, span);
    err = submit_to_member(candidate, request);
    store->freshness.has_uncounted_writes = true;
    if (!err && request->op != VIOLA_TRIM)
        recent_end_write(store, slot, request);
    range_unlock(&store->members[slot].writes, &hold);
    return err;
}

int store_guard(struct viola_child *edge, const struct viola_request *request)
{
    struct store *store = edge->guard->store;
    int err = store->is_broken ? -EIO : submit_for_layer(edge->guard, request);

    if (err != VIOLA_GONE || !store_is_redundant(store) || member_table_sync(store) == 0)
        return err;
    /* The layer cannot finish its write, and nothing would say that it is incomplete. */
    if (!store->is_broken)
        node_break(store->node, "it cannot record that a member is out");
    break_store(store);
    return -EIO;
}

int store_submit(struct viola_child *edge, const struct viola_request *request)
{
    struct candidate *candidate = edge->guard;

    if (!candidate)
        return edge_submit(edge, request);
    if (candidate->store->is_broken)
        return -EIO;
    /* With VIOLA_ALLOCATES, a page can take the place of sampled data. */
    if (op_changes_data(request->op) && candidate_is_in(candidate))
        recent_begin_write(candidate->store, candidate->slot,
                           span_of(request->offset, request->length));
    if (!candidate->bypasses_guard)
        return submit_to_member(candidate, request);

    /* A joiner that hangs must hold up the writes to the members only once. */
    if (candidate == candidate->store->membership.joiner && candidate->has_failed_write)
        return VIOLA_GONE;

    int err = edge_submit_within(edge, request, candidate->store->schema.timeout);
    if (!err || request->op == VIOLA_READ)
        return err;
    candidate->has_failed_write = true;
    if (candidate == candidate->store->membership.joiner)
        edge_give_up(edge);
    /* A joiner that has come in meanwhile lacks this write, and must be dropped. */
    if (!candidate_is_in(candidate))
        return VIOLA_GONE;
    return store_is_redundant(candidate->store) &&
                   member_drop(candidate->store, candidate->slot, PROBLEM_FAILING, strerror(-err))
               ? VIOLA_GONE
               : -EIO;
}

bool viola_has_store(const struct viola_node *node)
{
    return node->store;
}

void viola_abandon_store(struct viola_node *node)
{
    if (node->store)
        break_store(node->store);
    node->health.lacks_store = true;
}
