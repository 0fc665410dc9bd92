/*
 * session.c: whether what the fast node holds still belongs to the child.
 *
 * Clean blocks are given up at the least doubt. Dirty ones are neither given up nor written to a
 * doubtful child without a person's word.
 */

#include "cache.h"

/* What speaks against the child, or NULL. */
static const char *suspicion(struct cache *cache, int lien, enum viola_change change)
{
    static const uint64_t blank[VIOLA_SAMPLES];
    const struct record *record = &cache->record;
    uint64_t identity = viola_child_identity(cache->child), samples[VIOLA_SAMPLES];
    bool is_same = identity == record->identity || identity == record->former_identity ||
                   (lien == VIOLA_BOUND && viola_has_taken_over(cache->child));

    if (viola_size(cache->child) < record->size)
        return "has shrunk";
    if (is_same && (change == VIOLA_CHANGED || change == VIOLA_ROLLED_BACK))
        return "has been changed without this cache";
    is_same &= change != VIOLA_MAYBE_REPLACED;
    if (record->is_closed && viola_sample_child(cache->child, record->size, samples) == 0) {
        if (memcmp(samples, record->samples, sizeof(samples)) != 0)
            return is_same ? "has been changed without this cache" : "is not the node it was for";
        is_same |= memcmp(samples, blank, sizeof(samples)) != 0;
    }
    return is_same ? NULL : "is not the node it was for";
}

static int save_record(struct cache *cache)
{
    int err = record_fast_result(
        cache, viola_save_object(cache->node, "state", &cache->record, sizeof(cache->record), 0));

    return err ? err : sync_fast(cache);
}

/* Settles what becomes of the dirty blocks, or fails with a reason. */
static int judge_dirty(struct cache *cache, uint8_t standing, int lien, const char *suspected)
{
    struct viola_node *node = cache->node;
    const char *child = viola_child_name(cache->child);
    bool is_stale = standing == IS_GIVEN_UP || (standing == IS_OVERRULED && lien != VIOLA_BOUND);
    uint64_t beyond = cacheable_end(cache);
    uint32_t flags = 0;

    if (is_stale && viola_is_read_only(node))
        return viola_fail(node, EROFS, "its dirty data is stale; open it writable once");
    if (is_stale && standing == IS_OVERRULED && !viola_is_accepted(node))
        return viola_fail(
            node, -VIOLA_UNDECIDED,
            "'%s' has been released from its dirty data, which may be stale now; "
            "keep a copy of the fast node, then 'violactl accept %s' discards that data",
            child, viola_name(node));
    if (is_stale)
        return drop_blocks(cache, (struct blocks){0, CHILD_WRITE_LOCKS}, true, &flags);
    if (next_dirty(cache, &beyond) == 0)
        return viola_fail(node, ENOSPC, "it holds dirty data past the end of '%s'", child);
    /* This host would have bound it, so it can only be a copy. */
    if (standing == IS_KNOWN && lien == VIOLA_NO_LIEN)
        suspected = "is not the node it was for";
    if (standing == IS_UNREADABLE && lien != VIOLA_BOUND)
        suspected = "has a damaged record in state-dir, and may have been served without it";
    if (suspected && !viola_is_accepted(node))
        return viola_fail(node, -VIOLA_UNDECIDED,
                          "it holds dirty data, but '%s' %s; name the right child, or 'violactl "
                          "accept %s' writes the data "
                          "there anyway",
                          child, suspected, viola_name(node));
    return 0;
}

/* The lien and the note change only once the store is durably as they will say. */
static int declare_open(struct cache *cache, uint8_t standing)
{
    struct record *record = &cache->record;

    record->is_closed = false;
    record->identity = record->former_identity = viola_child_identity(cache->child);
    record->size = viola_size(cache->child);

    int err = save_record(cache);
    if (!err)
        err = lien_renew(cache);
    if (!err && standing != IS_KNOWN)
        err = viola_save_note(cache->node, &(uint8_t){IS_KNOWN}, 1);
    if (!err)
        viola_watch(cache->node);
    *(bool *)viola_hardened(cache->node, NULL) = !err;
    return err;
}

int session_begin(struct cache *cache)
{
    struct viola_node *node = cache->node;
    struct record *record = &cache->record;
    bool is_read_only = viola_is_read_only(node);
    uint8_t standing = 0;
    int lien = viola_get_lien(node, cache->child);
    int err = lien < 0 ? lien : viola_load_note(node, &standing, 1);

    if (err == VIOLA_OVERRULED || (err == -EIO && lien >= 0)) {
        standing = err == -EIO ? IS_UNREADABLE : IS_OVERRULED;
        err = 0;
    }
    if (!err || err == -ENOENT)
        err = viola_get_object(node, "state", record, sizeof(*record));
    if (!err || err == -ENOENT)
        err = count_dirty(cache);
    if (err)
        return err;

    enum viola_change child = viola_check_child(node, 0), store = viola_check_store(node);
    if (store == VIOLA_CHANGED && lien == VIOLA_BOUND && !viola_is_accepted(node))
        return viola_fail(node, -VIOLA_UNDECIDED,
                          "'%s' is an older copy of its fast node, or has lost writes, and '%s' "
                          "lacks them too; put the right one back, or 'violactl accept %s' goes on "
                          "with older data",
                          viola_child_name(cache->fast), viola_child_name(cache->child),
                          viola_name(node));
    /* The child has had everything since, so what this older copy calls dirty is stale. */
    if (store == VIOLA_CHANGED && lien == VIOLA_WATCHED)
        standing = IS_GIVEN_UP;

    const char *suspected = suspicion(cache, lien, child);
    if (has_dirty(cache) && (err = judge_dirty(cache, standing, lien, suspected)))
        return err;

    bool has_kept_writes =
        record->is_closed || (!is_read_only && *(bool *)viola_hardened(node, NULL));
    if (suspected || child != VIOLA_UNCHANGED || store != VIOLA_UNCHANGED || !has_kept_writes ||
        lien == VIOLA_NO_LIEN || standing != IS_KNOWN) {
        if (record->epoch)
            viola_log(node, "its clean blocks may be out of date, so it starts without them");
        record->epoch = (record->epoch + 1) % EPOCH_COUNT;
    }
    viola_get_object(node, "hand", &cache->pool.hand, sizeof(cache->pool.hand));
    cache->pool.hand %= cache->slot_count / WINDOW_BLOCKS;
    return is_read_only ? 0 : declare_open(cache, standing);
}

/* A `move` beneath may have been switched, by a change that can still be taken back. */
int session_follow_child(struct cache *cache)
{
    struct record *record = &cache->record;
    uint64_t identity = viola_child_identity(cache->child), size = viola_size(cache->child);

    if (identity == record->identity && size == record->size)
        return 0;
    record->former_identity = record->identity;
    record->identity = identity;
    record->size = size;

    int err = save_record(cache);
    return err ? err : lien_renew(cache);
}

int session_end(struct cache *cache)
{
    int err = lien_release(cache);

    if (!err)
        err = pool_close(cache);
    if (!err)
        err = flush_child(cache);
    if (err || cache->distrusts_clean ||
        (err = viola_sample_child(cache->child, cache->record.size, cache->record.samples)))
        return err;
    cache->record.is_closed = true;
    return save_record(cache);
}
