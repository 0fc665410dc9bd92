/*
 * guard.c: every request to a member passes here, and one that fails can drop it.
 *
 * A layer hears that a member is out only once the roster says so durably. The store's own writes
 * do not wait for that, since the flush that makes them count does.
 */
#include <string.h>

#include "graph/core/graph.h"
#include "store/journal/transaction.h"
#include "store/members/member.h"

#define FIRST_PATIENCE VIOLA_SECOND
#define LONGEST_PATIENCE (3600 * VIOLA_SECOND)
/* A member that has stayed in this long starts afresh. */
#define GOOD_CONDUCT (600 * VIOLA_SECOND)

static void break_store(struct store *store)
{
    store->is_broken = true;
    if (store->tail.header && !store->is_read_only)
        store->tail.header->has_failed_flush = true;
}

void candidate_back_off(struct candidate *candidate)
{
    candidate->patience = clamp_u64(2 * candidate->patience, FIRST_PATIENCE, LONGEST_PATIENCE);
    candidate->retry_at = viola_now() + candidate->patience;
}

bool member_drop(struct store *store, size_t slot, enum complaint complaint, const char *cause)
{
    struct candidate *candidate = store->members[slot].candidate;
    struct viola_node *node = store->node;

    if (store->is_broken)
        return false;
    edge_give_up(candidate->edge);
    if (!roster_suffices_without(store, slot)) {
        break_store(store);
        node_break(node, "'%s' has failed (%s), and too few members are left",
                   candidate_name(candidate), cause);
        return false;
    }
    log_about(LEVEL_ERROR, node->name, "'%s' is out: %s", candidate_name(candidate), cause);
    if (store->tail.header && !store->is_read_only)
        store->tail.header->dropped |= viola_bit(slot);
    roster_take_out(store, slot);
    candidate->complaint = complaint;
    if (viola_now() - candidate->admitted_at > GOOD_CONDUCT)
        candidate->patience = 0;
    candidate_back_off(candidate);
    members_announce(store);
    members_review_soon(store);
    return true;
}

/* The layer repairs what cannot be read, and a member that has not trimmed lacks no data. */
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

    uint32_t tenure = store->roster.seats[slot].tenure;
    int err = edge_submit_within(candidate->edge, request, store->schema.timeout);
    if (!member_is_in(store, slot) || store->roster.seats[slot].tenure != tenure)
        return VIOLA_GONE;
    /* What it has lost with a flush that failed, for whatever reason, it would give as old data. */
    if (!is_member_fault(store, request, err) &&
        !(store->node->graph->failed_count && node_has_lost_writes(candidate->edge->node)))
        return err;

    bool hangs = err == -ETIMEDOUT;
    return member_drop(store, slot, hangs ? COMPLAINT_HUNG : COMPLAINT_FAILING,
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

    if (!store->compares_members || !op_changes_data(request->op) || !member_is_in(store, slot))
        return submit_to_member(candidate, request);
    /* Writes that overlap could land in another order than they end, and leave a false sample. */
    range_lock(&store->members[slot].writes, &hold, span, true);
    recent_begin_write(store, slot, span);

    int err = submit_to_member(candidate, request);
    store->has_uncounted_writes = true;
    if (!err && request->op != VIOLA_TRIM)
        recent_end_write(store, slot, request);
    range_unlock(&store->members[slot].writes, &hold);
    return err;
}

int store_guard(struct viola_child *edge, const struct viola_request *request)
{
    struct store *store = edge->guard->store;
    int err = store->is_broken ? -EIO : submit_for_layer(edge->guard, request);

    if (err != VIOLA_GONE || !store_is_redundant(store) || roster_sync(store) == 0)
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
    if (!candidate->is_visited)
        return submit_to_member(candidate, request);

    /* One that hangs must hold up the others' writes only once. */
    if (candidate == candidate->store->joiner && candidate->has_failed_visit)
        return VIOLA_GONE;

    int err = edge_submit_within(edge, request, candidate->store->schema.timeout);
    if (!err || request->op == VIOLA_READ)
        return err;
    candidate->has_failed_visit = true;
    if (candidate == candidate->store->joiner)
        edge_give_up(edge);
    /* One that has come in meanwhile lacks this write. */
    if (!candidate_is_in(candidate))
        return VIOLA_GONE;
    return store_is_redundant(candidate->store) &&
                   member_drop(candidate->store, candidate->slot, COMPLAINT_FAILING, strerror(-err))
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
    node->lacks_store = true;
}
