/* map.c: where a file's bytes lie. */
#include "find.h"

#define PLACE "a file's block map"
/* Without extents each block is a lookup, holes too. */
#define MOST_LOOKUPS 16384

struct batch {
    ext2_filsys image;
    blk64_t next, end; /* blocks of the file */
    size_t count;
    struct extent extents[MOST_EXTENTS];
};

static bool has_room(const struct batch *batch)
{
    return batch->next < batch->end && batch->count + 2 <= MOST_EXTENTS;
}

static void add(struct batch *batch, blk64_t count, blk64_t place)
{
    uint64_t unit = batch->image->blocksize, all = ext2fs_blocks_count(batch->image->super);
    struct extent *last = batch->count ? &batch->extents[batch->count - 1] : NULL;

    count = viola_min(count, batch->end - batch->next);
    if (place && (place >= all || count > all - place))
        image_check(EXT2_ET_BAD_BLOCK_NUM, PLACE);
    if (last && place * unit == (last->place ? last->place + last->length : 0))
        last->length += count * unit;
    else if (count)
        batch->extents[batch->count++] =
            (struct extent){batch->next * unit, count * unit, place * unit};
    batch->next += count;
}

static void map_blocks(struct batch *batch, ext2_ino_t number, struct ext2_inode *inode)
{
    static char scratch[3 * EXT2_MAX_BLOCK_SIZE];

    for (size_t i = 0; i < MOST_LOOKUPS && has_room(batch); i++) {
        blk64_t place = 0;

        image_check(
            ext2fs_bmap2(batch->image, number, inode, scratch, 0, batch->next, NULL, &place),
            PLACE);
        add(batch, 1, place);
    }
}

/* In a hole, the handle is left on the extent before it, or on the first. */
static errcode_t find_first_leaf(ext2_extent_handle_t tree, blk64_t block,
                                 struct ext2fs_extent *extent)
{
    struct ext2_extent_info info;
    errcode_t err = ext2fs_extent_get_info(tree, &info);

    if (err || !info.num_entries)
        return err ? err : EXT2_ET_EXTENT_NO_NEXT;
    err = ext2fs_extent_goto(tree, block);
    if (!err || err == EXT2_ET_EXTENT_NOT_FOUND)
        err = ext2fs_extent_get(tree, EXT2_EXTENT_CURRENT, extent);
    return err || extent->e_flags & EXT2_EXTENT_FLAGS_LEAF
               ? err
               : ext2fs_extent_get(tree, EXT2_EXTENT_NEXT_LEAF, extent);
}

static void map_extents(struct batch *batch, ext2_ino_t number, struct ext2_inode *inode)
{
    ext2_extent_handle_t tree = NULL;
    struct ext2fs_extent extent = {0};
    blk64_t last_end = 0;

    image_check(ext2fs_extent_open2(batch->image, number, inode, &tree), PLACE);

    errcode_t err = find_first_leaf(tree, batch->next, &extent);
    for (; !err && has_room(batch); err = ext2fs_extent_get(tree, EXT2_EXTENT_NEXT_LEAF, &extent)) {
        if (extent.e_lblk < last_end || !extent.e_len || !extent.e_pblk)
            image_check(EXT2_ET_EXTENT_LEAF_BAD, PLACE);
        last_end = extent.e_lblk + extent.e_len;
        if (extent.e_lblk > batch->next)
            add(batch, extent.e_lblk - batch->next, 0);
        if (last_end > batch->next && batch->next < batch->end)
            add(batch, last_end - batch->next,
                extent.e_flags & EXT2_EXTENT_FLAGS_UNINIT
                    ? 0
                    : extent.e_pblk + batch->next - extent.e_lblk);
    }
    if (err != EXT2_ET_EXTENT_NO_NEXT)
        image_check(err, PLACE);
    else if (has_room(batch))
        add(batch, batch->end - batch->next, 0);
    ext2fs_extent_free(tree);
}

void map(ext2_filsys image, const struct file_facts *file, uint64_t offset)
{
    struct batch batch = {image, offset / image->blocksize,
                          viola_divide_up(file->size, image->blocksize)};
    ext2_ino_t number = (ext2_ino_t)file->inode;
    struct ext2_inode_large inode;

    image_read_inode(image, number, &inode, "a file's inode");
    if (image_describe(image, number, &inode).identity != file->identity)
        give_up("the file has changed beneath the view; the verb 'refresh' looks at it again");
    if (inode.i_flags & EXT4_INLINE_DATA_FL) {
        size_t length =
            image_read_inline(image, number, (char *)batch.extents, sizeof(batch.extents));

        channel_send(&(struct message){MESSAGE_INLINE}, batch.extents, length);
        return;
    }
    (inode.i_flags & EXT4_EXTENTS_FL ? map_extents : map_blocks)(&batch, number,
                                                                 EXT2_INODE(&inode));
    channel_send(&(struct message){MESSAGE_EXTENTS}, batch.extents,
                 batch.count * sizeof(*batch.extents));
}
