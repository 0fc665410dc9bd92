/*
 * signature.c: how other programs see that a disk is Viola's, and how Viola sees that it is not.
 *
 * The first label is also a protective MBR, so blkid, wipefs and mkfs see that the disk is in use,
 * and the kernel makes no partitions of it. No GPT follows: firmware would "repair" the GPT's
 * backup in the disk's last sectors, which hold data.
 *
 * A disk stops being a member once another program removes the signature or adds its own.
 */
#include <stdlib.h>

#include "store/store.h"

#define TYPE_PROTECTIVE 0xee
#define MBR_MAGIC 0xaa55

/* wipefs clears the eight set bits of the MBR's magic, so this must stay below eight. */
#define MOST_ROTTEN_BITS 4

void signature_put(struct label *label)
{
    label->mbr = (struct mbr){.partitions = {{.first_chs = {0, 2, 0},
                                              .type = TYPE_PROTECTIVE,
                                              .last_chs = {0xff, 0xff, 0xff},
                                              .first_sector = 1,
                                              .sector_count = UINT32_MAX}},
                              .magic = MBR_MAGIC};
}

static unsigned count_differing_bits(const void *a, const void *b, size_t length)
{
    unsigned count = 0;

    for (size_t i = 0; i < length; i++)
        count += viola_count_bits(((const uint8_t *)a)[i] ^ ((const uint8_t *)b)[i]);
    return count;
}

bool signature_is_intact(const struct label *first, const struct label *second)
{
    const struct seal *a = &first->seal, *b = &second->seal;

    return count_differing_bits(&a->magic, &b->magic, sizeof(a->magic)) +
               count_differing_bits(&a->owner, &b->owner, sizeof(a->owner)) +
               count_differing_bits(&first->mbr, &second->mbr, sizeof(first->mbr)) <=
           MOST_ROTTEN_BITS;
}

void signature_hide(struct label *first)
{
    memset(first, 0, sizeof(*first));
}

/* md, swap and ZFS leave the first sector alone, but each writes somewhere in these blocks. */
static bool area_is_untouched(struct store *store, struct viola_child *edge, struct uuid owner)
{
    const size_t sealed[] = {ROOT_OFFSET, ROOT_OFFSET + ROOT_BYTES, MEMBER_TABLE_OFFSET,
                             MEMBER_TABLE_OFFSET + BLOCK_BYTES};
    char *area = buffer_get(&store->staging, CONFIG_OFFSET);
    bool is_untouched =
        copy_read((struct copy){edge, 0}, area, CONFIG_OFFSET) == 0 &&
        is_all_zero(area + sizeof(struct label), BLOCK_BYTES - sizeof(struct label));

    for (size_t i = 0; is_untouched && i < COUNT_OF(sealed); i++) {
        const struct seal *seal = (const struct seal *)(area + sealed[i]);

        is_untouched = uuids_are_equal(seal->owner, owner) || is_all_zero(seal, BLOCK_BYTES);
    }
    viola_buffer_put(area);
    return is_untouched;
}

bool signature_find_foreign(struct store *store, struct viola_child *edge, struct uuid owner,
                            bool is_first_sector_ours, struct error *found)
{
    if (is_first_sector_ours && area_is_untouched(store, edge, owner))
        return false;

    /* The rest of the disk is shown as zeroes, since a client's own signatures may lie there. */
    struct disk_ends ends = {edge->node->size, .first_length = min_u64(edge->node->size, MIB)};
    ends.first = probe_buffer(ends.first_length);

    bool is_read = copy_read((struct copy){edge, 0}, ends.first, ends.first_length) == 0;
    if (is_first_sector_ours)
        signature_hide(ends.first);

    bool is_found = is_read && host->name_signature(&ends, found);
    free(ends.first);
    return is_found;
}
