/*
 * partition.c: GPT and MBR tables.
 *
 * libblkid reads only from a descriptor, and the child can be any node, so they are parsed here.
 * Nothing in the tables is trusted: the caller checks the range against the child.
 */
#include "partition.h"

#include <inttypes.h>
#include <isa-l/crc.h>

enum {
    MBR_BYTES = 512,
    MBR_ENTRIES = 446, /* four, of: status 0, type 4, first sector 8, sector count 12 */
    MBR_ENTRY_BYTES = 16,
    MBR_SIGNATURE = 510,
    MBR_TYPE_GPT = 0xee,
    MOST_LOGICAL_PARTITIONS = 256,

    GPT_HEADER_SIZE = 12,
    GPT_HEADER_CRC = 16,
    GPT_OWN_SECTOR = 24,
    GPT_FIRST_USABLE = 40,
    GPT_LAST_USABLE = 48,
    GPT_TABLE_SECTOR = 72,
    GPT_ENTRY_COUNT = 80,
    GPT_ENTRY_SIZE = 84,
    GPT_TABLE_CRC = 88,
    GPT_SMALLEST_HEADER = 92,
    GPT_ENTRY_BYTES = 128, /* type 0, first sector 32, last sector 40 */
    GPT_LARGEST_TABLE = 1 << 22,
};

struct search {
    struct viola_node *node;
    struct viola_child *child;
    uint64_t number;
    uint64_t *sector_size; /* the unit of an MBR's numbers */
    uint8_t *buffer;
    struct range *range;
};

struct mbr_entry {
    uint8_t type;
    uint64_t first, count;
};

static uint64_t little_endian(const uint8_t *bytes, size_t width)
{
    uint64_t value = 0;

    while (width--)
        value = value << 8 | bytes[width];
    return value;
}

static int no_such_partition(const struct search *search)
{
    return viola_fail(search->node, ENOENT, "'%s' has no partition %" PRIu64,
                      viola_child_name(search->child), search->number);
}

/* An offset past the end holds no table, and fails like a wrong checksum. */
static int read_table(const struct search *search, uint64_t length, uint64_t offset)
{
    uint64_t size = viola_size(search->child);

    if (offset > size || length > size - offset)
        return VIOLA_CORRUPT;
    return viola_read(search->child, search->buffer, length, offset);
}

static int read_gpt_header(const struct search *search, uint64_t sector_size, uint64_t sector)
{
    uint8_t *header = search->buffer;
    int err = read_table(search, sector_size, sector * sector_size);
    if (err)
        return err;

    uint64_t size = little_endian(header + GPT_HEADER_SIZE, 4);
    uint64_t crc = little_endian(header + GPT_HEADER_CRC, 4);
    memset(header + GPT_HEADER_CRC, 0, 4);
    if (memcmp(header, "EFI PART", 8) != 0 || size < GPT_SMALLEST_HEADER || size > sector_size ||
        crc32_gzip_refl(0, header, size) != crc ||
        little_endian(header + GPT_OWN_SECTOR, 8) != sector)
        return VIOLA_CORRUPT;
    return 0;
}

static int search_gpt_copy(const struct search *search, uint64_t sector_size, uint64_t sector)
{
    int err = read_gpt_header(search, sector_size, sector);
    if (err)
        return err;

    const uint8_t *header = search->buffer;
    uint64_t first_usable = little_endian(header + GPT_FIRST_USABLE, 8);
    uint64_t last_usable = little_endian(header + GPT_LAST_USABLE, 8);
    uint64_t table_sector = little_endian(header + GPT_TABLE_SECTOR, 8);
    uint64_t entry_size = little_endian(header + GPT_ENTRY_SIZE, 4);
    uint64_t table_size = little_endian(header + GPT_ENTRY_COUNT, 4) * entry_size;
    uint64_t expected_crc = little_endian(header + GPT_TABLE_CRC, 4);
    if (!entry_size || entry_size % GPT_ENTRY_BYTES || table_size > GPT_LARGEST_TABLE ||
        table_sector > INT64_MAX / sector_size || last_usable >= INT64_MAX / sector_size)
        return VIOLA_CORRUPT;

    uint8_t entry[GPT_ENTRY_BYTES] = {0};
    uint64_t wanted = (search->number - 1) * entry_size;
    uint32_t crc = 0;
    for (uint64_t at = 0, length; at < table_size; at += length) {
        length = viola_min(table_size - at, PARTITION_BUFFER_BYTES);
        err = read_table(search, length, table_sector * sector_size + at);
        if (err)
            return err;
        crc = crc32_gzip_refl(crc, search->buffer, length);
        if (wanted >= at && wanted - at < length)
            memcpy(entry, search->buffer + (wanted - at), sizeof(entry));
    }
    if (crc != expected_crc)
        return VIOLA_CORRUPT;
    if (!little_endian(entry, 8) && !little_endian(entry + 8, 8))
        return no_such_partition(search);

    uint64_t first = little_endian(entry + 32, 8), last = little_endian(entry + 40, 8);
    if (first < first_usable || first > last || last > last_usable)
        return VIOLA_CORRUPT;
    *search->range = (struct range){first * sector_size, (last - first + 1) * sector_size};
    return 0;
}

/* An image does not tell its sector size, so both usual ones are tried. */
static int search_gpt(const struct search *search)
{
    const char *name = viola_child_name(search->child);

    for (int is_backup = 0; is_backup <= 1; is_backup++) {
        for (uint64_t sector_size = 512; sector_size <= 4096; sector_size *= 8) {
            uint64_t sector = is_backup ? viola_size(search->child) / sector_size - 1 : 1;
            int err = search_gpt_copy(search, sector_size, sector);

            if (!err && is_backup)
                viola_log(search->node, "the GPT of '%s' is damaged; using its backup", name);
            if (!err || err == -ENOENT)
                return err;
        }
    }
    return viola_fail(search->node, EINVAL, "neither copy of the GPT of '%s' can be used", name);
}

static int read_mbr(const struct search *search, uint64_t offset, struct mbr_entry entries[4])
{
    int err = read_table(search, MBR_BYTES, offset);

    if (!err && little_endian(search->buffer + MBR_SIGNATURE, 2) != 0xaa55)
        err = VIOLA_CORRUPT;
    for (size_t i = 0; !err && i < 4; i++) {
        const uint8_t *entry = search->buffer + MBR_ENTRIES + i * MBR_ENTRY_BYTES;

        entries[i] =
            (struct mbr_entry){entry[4], little_endian(entry + 8, 4), little_endian(entry + 12, 4)};
        /* A file system's boot sector has the same signature, but code in this place. */
        if (entry[0] & 0x7f)
            err = VIOLA_CORRUPT;
    }
    if (err == VIOLA_CORRUPT)
        return viola_fail(search->node, EINVAL,
                          "'%s' has no valid partition table at byte %" PRIu64,
                          viola_child_name(search->child), offset);
    return err;
}

static bool is_extended(const struct mbr_entry *entry)
{
    return entry->count && (entry->type == 0x05 || entry->type == 0x0f || entry->type == 0x85);
}

static int found_in_mbr(const struct search *search, uint64_t base, const struct mbr_entry *entry)
{
    uint64_t sector_size = *search->sector_size;

    if (!entry->count)
        return no_such_partition(search);
    if (is_extended(entry) || !entry->first)
        return viola_fail(search->node, EINVAL,
                          "partition %" PRIu64 " holds partition tables; logical ones start at 5",
                          search->number);
    *search->range =
        (struct range){(base + entry->first) * sector_size, entry->count * sector_size};
    return 0;
}

/* Each extended boot record holds one partition, and the offset of the next record. */
static int search_logical(const struct search *search, uint64_t extended)
{
    uint64_t link = extended, number = 5;

    for (int step = 0; step < MOST_LOGICAL_PARTITIONS; step++) {
        struct mbr_entry entries[4] = {0};
        int err = read_mbr(search, link * *search->sector_size, entries);

        if (err)
            return err;
        if (entries[0].count && number++ == search->number)
            return found_in_mbr(search, link, &entries[0]);
        if (!is_extended(&entries[1]) || !entries[1].first)
            break;
        link = extended + entries[1].first;
    }
    return no_such_partition(search);
}

/* Every partition must lie within the child, and an extended one must start with a table. */
static bool could_count_in(const struct search *search, const struct mbr_entry entries[4],
                           uint64_t sector_size)
{
    for (const struct mbr_entry *entry = entries; entry < entries + 4; entry++) {
        if (entry->count && (entry->first + entry->count) * sector_size > viola_size(search->child))
            return false;
        if (is_extended(entry) && read_table(search, MBR_BYTES, entry->first * sector_size) == 0 &&
            little_endian(search->buffer + MBR_SIGNATURE, 2) != 0xaa55)
            return false;
    }
    return true;
}

/* Partitioning tools start at 1 MiB. In sectors of 512 bytes this table would start at 128 KiB,
 * which none of them chooses. */
static bool was_made_for_4k(uint64_t own_sector_size, const struct mbr_entry entries[4])
{
    return own_sector_size == 4096 && entries[0].first * own_sector_size == VIOLA_MIB;
}

/* An MBR does not say which sectors it counts in, and the child's may differ: an image reports 512
 * bytes whatever it was copied from, and USB enclosures change the size. */
static int choose_sector_size(const struct search *search, const struct mbr_entry entries[4])
{
    if (*search->sector_size)
        return 0;

    uint64_t own = viola_sector_size(search->child), other = own == 512 ? 4096 : 512;
    bool fits_own = could_count_in(search, entries, own);
    bool fits_other = could_count_in(search, entries, other);

    if (fits_own != fits_other || (fits_own && was_made_for_4k(own, entries))) {
        *search->sector_size = fits_own ? own : other;
        return 0;
    }
    return viola_fail(search->node, EINVAL,
                      "the MBR of '%s' fits %s; set 'sector-size = %" PRIu64
                      "' if it was made on this kind of disk, or else 'sector-size = %" PRIu64 "'",
                      viola_child_name(search->child),
                      fits_own ? "both sector sizes" : "neither sector size", own, other);
}

static int search_tables(const struct search *search)
{
    struct mbr_entry entries[4] = {0};
    int err = read_mbr(search, 0, entries);

    if (err)
        return err;
    for (size_t i = 0; i < 4; i++)
        if (entries[i].type == MBR_TYPE_GPT)
            return search_gpt(search);
    if (search->number <= 4) {
        const struct mbr_entry *entry = &entries[search->number - 1];

        err = entry->count ? choose_sector_size(search, entries) : 0;
        return err ? err : found_in_mbr(search, 0, entry);
    }
    for (size_t i = 0; i < 4; i++) {
        if (!is_extended(&entries[i]))
            continue;
        err = choose_sector_size(search, entries);
        return err ? err : search_logical(search, entries[i].first);
    }
    return no_such_partition(search);
}

int partition_find(struct viola_node *node, uint64_t number, uint64_t *sector_size,
                   struct range *range)
{
    struct search search = {node,
                            viola_child(node, 0),
                            number,
                            sector_size,
                            viola_buffer_get(node, PARTITION_BUFFER_BYTES),
                            range};
    int err = search_tables(&search);

    viola_buffer_put(search.buffer);
    return err;
}
