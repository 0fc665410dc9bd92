/* image.c: libext2fs on a device that is read through the daemon. */
#include <stdlib.h>
#include <string.h>

#include "find.h"

#define CACHED_LINES 256

static struct line {
    uint64_t number; /* from one */
    size_t length;
    char bytes[LINE_BYTES];
} lines[CACHED_LINES];

static const struct line *line_at(uint64_t offset)
{
    uint64_t number = offset / LINE_BYTES + 1;
    struct line *line = &lines[mix(0, number) >> 32 & (CACHED_LINES - 1)];
    struct message message = {MESSAGE_READ, .offset = viola_round_down(offset, LINE_BYTES)};

    if (line->number != number) {
        channel_send(&message, NULL, 0);
        line->length = (size_t)channel_receive(&message, line->bytes, LINE_BYTES, true);
        line->number = number;
    }
    return line;
}

/* A negative count is of bytes. */
static errcode_t read_blocks(io_channel channel, unsigned long long block, int count, void *data)
{
    uint64_t offset = block * (uint64_t)channel->block_size;
    uint64_t length = count < 0 ? (uint64_t)-count : (uint64_t)count * channel->block_size;

    for (uint64_t done = 0, part; done < length; done += part) {
        const struct line *line = line_at(offset + done);
        uint64_t skip = (offset + done) % LINE_BYTES;

        if (skip >= line->length)
            return EXT2_ET_SHORT_READ;
        part = viola_min(length - done, line->length - skip);
        memcpy((char *)data + done, line->bytes + skip, part);
    }
    return 0;
}

static errcode_t read_low_blocks(io_channel channel, unsigned long block, int count, void *data)
{
    return read_blocks(channel, block, count, data);
}

static errcode_t set_block_size(io_channel channel, int size)
{
    channel->block_size = size;
    return 0;
}

static errcode_t do_nothing(io_channel channel)
{
    return 0;
}

static errcode_t open_channel(const char *name, int flags, io_channel *result);

static struct struct_io_manager manager = {.magic = EXT2_ET_MAGIC_IO_MANAGER,
                                           .name = "viola",
                                           .open = open_channel,
                                           .close = do_nothing,
                                           .flush = do_nothing,
                                           .set_blksize = set_block_size,
                                           .read_blk = read_low_blocks,
                                           .read_blk64 = read_blocks};

static errcode_t open_channel(const char *name, int flags, io_channel *result)
{
    static struct struct_io_channel channel = {
        .magic = EXT2_ET_MAGIC_IO_CHANNEL, .manager = &manager, .block_size = 1024, .refcount = 1};

    *result = &channel;
    return 0;
}

void image_check(errcode_t err, const char *path)
{
    if (err == EXT2_ET_NO_MEMORY)
        give_up_for_memory();
    if (err)
        give_up("the file system is damaged at %.300s (%s); run e2fsck on it or on a clone", path,
                error_message(err));
}

ext2_filsys image_open(void)
{
    ext2_filsys image = NULL;
    errcode_t err = ext2fs_open2("viola", NULL, EXT2_FLAG_64BITS, 0, 0, &manager, &image);

    if (err == EXT2_ET_BAD_MAGIC || (err == EXT2_ET_SHORT_READ && line_at(0)->length < 2048))
        give_up("there is no ext2, ext3 or ext4 file system; one in a partition needs a slice");
    if (err == EXT2_ET_UNSUPP_FEATURE || err == EXT2_ET_RO_UNSUPP_FEATURE ||
        err == EXT2_ET_REV_TOO_HIGH)
        give_up("the file system has features that are not supported");
    image_check(err, "its superblock");
    if (ext2fs_has_feature_journal_needs_recovery(image->super))
        give_up("the file system's journal needs recovery; take the snapshot while it is frozen "
                "(fsfreeze) or unmounted, or run e2fsck on a clone");
    if (image->super->s_state & EXT2_ERROR_FS)
        give_up("the file system is marked as damaged; run e2fsck on it or on a clone");
    /* Without a journal, this is the only sign of a mount. */
    if (!(image->super->s_state & EXT2_VALID_FS))
        give_up("the file system is mounted, or was not cleanly unmounted; take the snapshot while "
                "it is unmounted, or run e2fsck on a clone");
    for (dgrp_t group = 0; group < image->group_desc_count; group++)
        if (!ext2fs_group_desc_csum_verify(image, group))
            image_check(EXT2_ET_BAD_CRC, "its group descriptors");
    return image;
}

void image_read_inode(ext2_filsys image, ext2_ino_t number, struct ext2_inode_large *inode,
                      const char *path)
{
    *inode = (struct ext2_inode_large){0};
    image_check(ext2fs_read_inode_full(image, number, EXT2_INODE(inode), sizeof(*inode)), path);
    if (!inode->i_links_count || EXT2_I_SIZE(inode) >= PAST_THE_END)
        image_check(EXT2_ET_INODE_CORRUPTED, path);
}

struct file_facts image_describe(ext2_filsys image, ext2_ino_t number,
                                 const struct ext2_inode_large *inode)
{
    uint64_t words[2 + (EXT2_N_BLOCKS + 1) / 2] = {0};
    uint64_t hash = mix(mix(number, inode->i_generation), EXT2_I_SIZE(inode));

    memcpy(words, image->super->s_uuid, sizeof(image->super->s_uuid));
    memcpy(words + 2, inode->i_block, sizeof(inode->i_block));
    for (size_t i = 0; i < VIOLA_COUNT_OF(words); i++)
        hash = mix(hash, words[i]);
    hash = mix(mix(hash, inode->i_mtime), inode->i_mtime_extra);
    hash = mix(mix(hash, inode->i_ctime), inode->i_ctime_extra);
    return (struct file_facts){number, EXT2_I_SIZE(inode), hash};
}

size_t image_read_inline(ext2_filsys image, ext2_ino_t number, char *data, size_t room)
{
    size_t length = 0;

    image_check(ext2fs_inline_data_size(image, number, &length), "an inode");
    if (length > room)
        give_up("over %zu bytes of data in an inode are not supported", room);
    image_check(ext2fs_inline_data_get(image, number, NULL, data, &length), "an inode");
    return length;
}
