/*
 * child_identity.c: recognising a child by the disks beneath it, and by samples of its contents.
 *
 * A label shows only that the start of a child is right, and a child under `metadata = NODE` has no
 * label at all.
 */
#include <stdlib.h>

#include "graph/core/identity.h"
#include "store/members/internal.h"

static void child_identity_of(const struct viola_node *child, struct member_root *member)
{
    bool is_transparent = child->spec->is_transparent && !child->spec->has_changing_members;
    size_t count = is_transparent ? 1 : viola_child_count(child);
    uint64_t identity = 0, unordered_identity = 0;

    if (!count || (child->id.own && !is_transparent)) {
        member->identity = member->unordered_identity =
            count ? child->id.own : child->backing.stable_id;
        return;
    }
    for (size_t i = 0; i < count; i++) {
        child_identity_of(child->children[i].node, member);
        identity = i ? hash_number(identity, member->identity) : member->identity;
        unordered_identity += member->unordered_identity;
    }
    member->identity = node_mix_variant(child, identity);
    member->unordered_identity =
        member->identity == identity ? unordered_identity : member->identity;
}

uint64_t viola_child_identity(const struct viola_child *child)
{
    struct member_root found;

    child_identity_of(child->node, &found);
    return found.identity;
}

/* A block of zeroes, or one that is damaged, says nothing, and gives zero. */
static_assert(VIOLA_SAMPLES == SAMPLE_COUNT, "layers and the root sample the same places");

/* Fills `hashes` for a layer, or else `checksums` for the root. A block of zeroes says nothing
 * about the disk, and gives zero. For the root, so does a damaged block. */
static int take_samples(struct viola_child *edge, uint64_t size, uint64_t *hashes,
                        uint32_t *checksums)
{
    const uint64_t offsets[SAMPLE_COUNT] = {0,        64 * KIB, MIB,      size / 64,
                                            size / 8, size / 4, size / 2, size - 1};
    char *block = probe_buffer(BLOCK_BYTES);
    int err = 0;

    for (size_t i = 0; !err && i < SAMPLE_COUNT; i++) {
        uint64_t offset = align_down(offsets[i], BLOCK_BYTES);
        uint64_t length = min_u64(subtract_or_zero(size, offset), BLOCK_BYTES);

        if (length)
            err = hashes ? viola_read(edge, block, length, offset)
                         : copy_read((struct copy){edge, offset}, block, length);

        bool is_blank = err || is_all_zero(block, length);
        if (hashes)
            hashes[i] = is_blank ? 0 : hash_bytes(0, block, length);
        else
            checksums[i] = is_blank ? 0 : checksum_of(block, length) | 1;
        err = !hashes && err == VIOLA_CORRUPT ? 0 : err;
    }
    free(block);
    return err;
}

int viola_sample_child(struct viola_child *child, uint64_t size, uint64_t samples[VIOLA_SAMPLES])
{
    return take_samples(child, size, samples, NULL);
}

int child_compare_samples(struct store *store, size_t slot, const struct member_root *known,
                          size_t *alike, size_t *unlike)
{
    uint32_t samples[SAMPLE_COUNT] = {0};
    int err = take_samples(store->members[slot].edge, known->size, NULL, samples);

    *alike = *unlike = 0;
    for (size_t i = 0; i < SAMPLE_COUNT; i++) {
        *alike += samples[i] && samples[i] == known->samples[i];
        *unlike += samples[i] != known->samples[i];
    }
    return err;
}

static int check_samples(struct store *store, size_t slot, bool is_same_medium)
{
    const char *name = viola_child_name(store->members[slot].edge);
    size_t alike, unlike;
    int err = child_compare_samples(store, slot, &store->saved.members[slot], &alike, &unlike);

    if (err)
        return viola_fail(store->node, -err, "cannot read '%s': %s", name, strerror(-err));
    /* After a crash the samples are out of date. A single sample that differs may be rot. */
    if (is_same_medium ? !store->saved.is_clean || unlike < 2 || unlike <= alike : alike > unlike)
        return 0;
    return viola_fail(store->node, ESTALE, "'%s' %s; 'violactl accept %s' takes it anyway", name,
                      is_same_medium ? "has been changed without this node"
                                     : "is not the disk that its metadata describes",
                      store->node->name);
}

int child_identity_check(struct store *store, size_t slot)
{
    const struct member_root *known = &store->saved.members[slot];
    const struct viola_node *child = store->members[slot].edge->node;
    struct member_root found;

    child_identity_of(child, &found);
    if (found.unordered_identity == known->unordered_identity && found.identity != known->identity)
        return viola_fail(store->node, ESTALE,
                          "the disks beneath '%s' are swapped, which would misread the data",
                          child->name);
    if (store->members[slot].is_holder)
        return 0;

    bool is_attached_anew = known->attachments && known->attachments != node_attachments(child);
    return check_samples(store, slot, found.identity == known->identity && !is_attached_anew);
}

static uint64_t member_attachments(const struct store *store, size_t slot)
{
    return store->members[slot].is_holder ? 0 : node_attachments(store->members[slot].edge->node);
}

int member_describe(struct store *store, size_t slot)
{
    struct member_root *member = &store->root.members[slot];
    const struct viola_node *child = store->members[slot].edge->node;
    uint32_t samples[SAMPLE_COUNT] = {0};
    uint64_t size = layout_member_size(store, slot), attachments = member_attachments(store, slot);
    int err = store->members[slot].is_holder
                  ? 0
                  : take_samples(store->members[slot].edge, size, NULL, samples);

    if (err == VIOLA_GONE && store_is_redundant(store) && store->is_running &&
        !store->members[slot].candidate->bypasses_guard)
        return 0;
    if (err)
        return viola_fail(store->node, -err, "cannot read '%s': %s", child->name, strerror(-err));
    memcpy(member->samples, samples, sizeof(samples));
    member->id = store->member_table.slots[slot].id;
    member->size = size;
    member->attachments = attachments;
    child_identity_of(child, member);
    return 0;
}

int members_describe(struct store *store)
{
    int err = 0;

    for (size_t slot = 0; !err && slot < MOST_SLOTS; slot++)
        err = member_is_in(store, slot) ? member_describe(store, slot) : 0;
    return err;
}

bool members_have_changed(const struct store *store)
{
    for (size_t slot = 0; slot < MOST_SLOTS; slot++) {
        const struct member_root *known = &store->saved.members[slot];

        if (member_is_in(store, slot) &&
            (layout_member_size(store, slot) != known->size ||
             viola_child_identity(store->members[slot].edge) != known->identity ||
             member_attachments(store, slot) != known->attachments))
            return true;
    }
    return false;
}

int members_resample(struct store *store)
{
    for (size_t slot = 0; store_is_external(store) && slot < store->member_count; slot++) {
        struct member_root *member = &store->root.members[slot];
        int err = member_is_in(store, slot)
                      ? take_samples(store->members[slot].edge, member->size, NULL, member->samples)
                      : 0;

        /* The read may have dropped the member. */
        if (err && member_is_in(store, slot))
            return err;
    }
    return 0;
}
