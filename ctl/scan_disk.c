/*
 * scan_disk.c: finding the label that describes one disk.
 *
 * A disk can hold other labels too: a client's inside a volume, an upper layer's inside a lower
 * one's data, and a dead store's beneath a new file system. So a label counts only if it lies where
 * its own graph says, and no other program has taken the disk since.
 */
#include <blkid/blkid.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base/bytes.h"
#include "base/text.h"
#include "base/units.h"
#include "config/config.h"
#include "linux/linux.h"
#include "scan.h"
#include "store/label/label.h"

/* A store on a slice starts anywhere. It is looked for at each sector of the first stretch, and at
 * each MiB of the second. */
#define SEARCHED_BY_SECTOR (4 * MIB)
#define SEARCHED_BY_MIB (16384 * MIB)

#define NOWHERE UINT64_MAX
#define LUKS_LARGE_COPY_BYTES (64 * KIB)
#define LUKS_OWN_OFFSET 256 /* where each copy of a header says how far it lies from the start */

int disk_open(struct given_disk *disk, const char *path, struct error *error)
{
    int fd = open(path, O_RDONLY | O_CLOEXEC | O_NONBLOCK);
    off_t size = fd < 0 ? -1 : lseek(fd, 0, SEEK_END);
    int err = size < 0 ? fail_errno(error, "cannot read %s", path) : 0;

    *disk = (struct given_disk){path, fd, err ? 0 : (uint64_t)size, backing_of(path)};
    if (err)
        return err;
    /* A daemon bypasses the page cache, so the cached pages of a device may be old. */
    posix_fadvise(fd, 0, 0, POSIX_FADV_DONTNEED);
    posix_fadvise(fd, 0, 0, POSIX_FADV_RANDOM);
    return 0;
}

void disk_close(struct given_disk *disk)
{
    if (disk->fd >= 0)
        close(disk->fd);
    json_decref(disk->label.graph);
}

static bool read_at(const struct given_disk *disk, void *data, size_t length, uint64_t offset)
{
    return pread(disk->fd, data, length, (off_t)offset) == (ssize_t)length;
}

static bool find_signature(const struct given_disk *disk, uint64_t start, bool hides_first_sector,
                           const char *own_type, struct error *found)
{
    struct disk_ends ends = {disk->size - start, must_calloc(1, MIB),
                             .first_length = min_u64(disk->size - start, MIB),
                             .own_type = own_type};

    read_at(disk, ends.first, ends.first_length, start);
    if (hides_first_sector)
        signature_hide(ends.first);

    bool is_found = signature_probe(&ends, found);
    free(ends.first);
    return is_found;
}

enum holder_state disk_read_holder(const struct given_disk *disk, uint64_t start,
                                   struct label *label, struct error *other)
{
    struct label first, second;
    bool has_second =
        read_at(disk, &second, sizeof(second), start + AREA_STRIDE) && label_is_valid(&second);
    bool is_read = read_at(disk, &first, sizeof(first), start);
    bool has_first = is_read && label_is_valid(&first);

    if (!has_first && !has_second)
        return HOLDER_NONE;
    *label = has_first ? first : second;

    bool is_intact = has_first || !is_read || signature_is_intact(&first, &second);
    if (find_signature(disk, start, is_intact, NULL, other))
        return HOLDER_REUSED;
    return is_intact ? HOLDER_MEMBER : HOLDER_WIPED;
}

/* Viola's token, from the JSON that follows the first 4 KiB of either copy of a LUKS2 header. */
static json_t *read_token(const struct given_disk *disk, uint64_t offset)
{
    static char text[LUKS_LARGE_COPY_BYTES];
    json_t *header = NULL, *found = NULL, *token;
    const char *number;

    if (read_at(disk, text, sizeof(text) - 1, offset + 4 * KIB))
        header = json_loads(text, 0, NULL);
    json_object_foreach (json_object_get(header, "tokens"), number, token)
        if (!found && json_member_interned(token, "type") == text_intern("viola"))
            found = json_incref(token);
    json_decref(header);
    return found;
}

static json_t *graph_in_token(const struct given_disk *disk, uint64_t offset)
{
    json_t *token = read_token(disk, offset);
    const char *text = json_member_text(token, "graph");
    json_t *graph = text ? json_loads(text, 0, NULL) : NULL;

    json_object_set(graph, "written", json_object_get(token, "written"));
    json_decref(token);
    return graph;
}

bool disk_has_own_luks(const struct given_disk *disk)
{
    json_t *token = read_token(disk, 0);
    struct error other;
    bool is_own = token && !find_signature(disk, 0, false, "crypto_LUKS", &other);

    json_decref(token);
    return is_own;
}

bool disk_has_signature(const struct given_disk *disk, struct error *name)
{
    return find_signature(disk, 0, false, NULL, name);
}

static json_t *graph_in_front(const struct given_disk *disk, uint64_t offset, struct uuid store)
{
    static uint64_t block[CONFIG_BYTES / 8];

    return read_at(disk, block, sizeof(block), offset + CONFIG_OFFSET)
               ? config_copy_parse(block, store)
               : NULL;
}

static uint64_t newest_generation(const struct given_disk *disk, uint64_t start, struct uuid store)
{
    static struct root root;
    uint64_t newest = 0;

    for (unsigned i = 0; i < 2 * AREA_COUNT; i++)
        if (read_at(disk, &root, ROOT_BYTES,
                    start + i / 2 * AREA_STRIDE + ROOT_OFFSET + i % 2 * ROOT_BYTES) &&
            is_sealed(&root, ROOT_BYTES, ROOT_MAGIC, &store))
            newest = max_u64(newest, root.generation);
    return newest;
}

static const json_t *first_child(const json_t *graph, const json_t *section)
{
    char child[CONFIG_MAX_NAME + 1] = "";
    const char *on = config_copy_value(section, "on");

    if (on)
        sscanf(on, " %64[A-Za-z0-9_.-]", child);
    return config_copy_find(graph, child);
}

static const json_t *disk_beneath(const json_t *graph, const json_t *section)
{
    for (int depth = 0; section && depth < CONFIG_MAX_DEPTH; depth++) {
        if (json_object_get(section, "path-key"))
            return section;
        section = first_child(graph, section);
    }
    return NULL;
}

const json_t *graph_own_disk(const json_t *graph)
{
    return disk_beneath(graph, config_copy_find(graph, json_member_text(graph, "holder")));
}

enum fit disk_fit(const struct given_disk *disk, const json_t *section)
{
    if (disk->backing.stable_id && disk->backing.stable_id == json_member_bits(section, "id"))
        return FITS_BY_ID;
    return disk->size == json_member_bits(section, "size") ? FITS_BY_SIZE : FITS_NOT;
}

/* Whether the table at `table` has a partition that starts at `start`; with a `number`, that one.
 * An image does not say how large its sectors were. */
static bool partition_starts_at(const struct given_disk *disk, uint64_t table, uint64_t number,
                                uint64_t start)
{
    bool is_found = false;

    for (unsigned sector = 512; !is_found && sector <= 4096; sector *= 8) {
        blkid_probe probe = blkid_new_probe();
        blkid_partlist list = NULL;

        if (probe && blkid_probe_set_device(probe, disk->fd, (blkid_loff_t)table, 0) == 0 &&
            blkid_probe_set_sectorsize(probe, sector) == 0)
            list = blkid_probe_get_partitions(probe);
        for (int i = 0; list && i < blkid_partlist_numof_partitions(list); i++) {
            blkid_partition partition = blkid_partlist_get_partition(list, i);

            is_found |= (!number || number == (uint64_t)blkid_partition_get_partno(partition)) &&
                        table + (uint64_t)blkid_partition_get_start(partition) * 512 == start;
        }
        blkid_free_probe(probe);
    }
    return is_found;
}

static bool is_slice(const json_t *section)
{
    return json_member_interned(section, "type") == text_intern("slice");
}

static uint64_t slice_key(const json_t *section, const char *key)
{
    const char *text = is_slice(section) ? config_copy_value(section, key) : NULL;
    uint64_t number = 0;

    /* A label may hold a size such as 1.125T, which meant the fraction when it was written. */
    if (text)
        parse_size(text, &number, &(struct error){""});
    return number;
}

/* Whether the slices beneath the graph's holder put its first byte at `start`. */
static bool holder_starts_at(const struct given_disk *disk, const json_t *graph, uint64_t start)
{
    const json_t *section = config_copy_find(graph, json_member_text(graph, "holder"));
    uint64_t above = 0, beneath = 0, partition = 0;

    if (!disk_beneath(graph, section))
        return start == 0;
    for (; !json_object_get(section, "path-key"); section = first_child(graph, section)) {
        *(partition ? &beneath : &above) += slice_key(section, "offset");
        partition = partition ? partition : slice_key(section, "partition");
    }
    return partition
               ? start >= above && partition_starts_at(disk, beneath, partition, start - above)
               : start == above;
}

/* Whether the graph itself may have written a signature at the start of the disk. */
static bool graph_uses_first_sector(const json_t *graph)
{
    const json_t *section;
    size_t index;

    json_array_foreach (json_object_get(graph, "sections"), index, section)
        if (is_slice(section) && !slice_key(section, "offset") &&
            disk_beneath(graph, section) == graph_own_disk(graph))
            return true;
    return false;
}

static void remark_on(struct given_disk *disk, enum holder_state state, const struct error *other)
{
    struct error remark = {"its signature has been wiped"};

    if (state == HOLDER_REUSED)
        error_format(&remark, "it has been reused, and now holds %s", other->text);
    disk->remark = text_intern(remark.text);
}

/* Takes over the graph. `start` is where its holder begins. */
static void consider(struct given_disk *disk, struct found_label found, uint64_t start)
{
    const struct found_label *best = &disk->label;
    enum fit fit = disk_fit(disk, graph_own_disk(found.graph));
    enum fit best_fit = disk_fit(disk, graph_own_disk(best->graph));
    struct error other;

    if (start && !graph_uses_first_sector(found.graph) && !partition_starts_at(disk, 0, 0, start) &&
        find_signature(disk, 0, false, NULL, &other)) {
        remark_on(disk, HOLDER_REUSED, &other);
    } else if (!best->graph || fit > best_fit ||
               (fit == best_fit &&
                config_copy_written(found.graph) > config_copy_written(best->graph))) {
        json_decref(best->graph);
        disk->label = found;
        return;
    }
    json_decref(found.graph);
}

static void look_at_store(struct given_disk *disk, uint64_t offset, struct uuid store)
{
    json_t *graph = graph_in_front(disk, offset, store);
    uint64_t start = !graph                                  ? NOWHERE
                     : holder_starts_at(disk, graph, offset) ? offset
                     : offset >= AREA_STRIDE && holder_starts_at(disk, graph, offset - AREA_STRIDE)
                         ? offset - AREA_STRIDE
                         : NOWHERE;
    struct label label;
    struct error other;
    enum holder_state state =
        start == NOWHERE ? HOLDER_NONE : disk_read_holder(disk, start, &label, &other);

    if (state == HOLDER_MEMBER && uuids_are_equal(label.seal.owner, store)) {
        consider(disk, (struct found_label){graph, store, newest_generation(disk, start, store)},
                 start);
        return;
    }
    if (state == HOLDER_WIPED || state == HOLDER_REUSED)
        remark_on(disk, state, &other);
    json_decref(graph);
}

static void look_at_luks(struct given_disk *disk, uint64_t offset, uint64_t start)
{
    json_t *graph = graph_in_token(disk, offset);
    bool is_in_place = graph && holder_starts_at(disk, graph, start);
    struct error other;

    if (is_in_place && !find_signature(disk, start, false, "crypto_LUKS", &other)) {
        consider(disk, (struct found_label){graph}, start);
        return;
    }
    if (is_in_place)
        remark_on(disk, HOLDER_REUSED, &other);
    json_decref(graph);
}

static void look_at(struct given_disk *disk, uint64_t offset)
{
    struct label sector;

    if (!read_at(disk, &sector, sizeof(sector), offset))
        return;

    uint64_t luks_offset = get_be64((const uint8_t *)&sector + LUKS_OWN_OFFSET);
    if (memcmp(&sector, "LUKS\xba\xbe", 6) == 0)
        look_at_luks(disk, offset, offset);
    else if (memcmp(&sector, "SKUL\xba\xbe", 6) == 0 && offset >= luks_offset)
        look_at_luks(disk, offset, offset - luks_offset);
    else if (label_is_valid(&sector) && sector.seal.version <= FORMAT_VERSION)
        look_at_store(disk, offset, sector.seal.owner);
}

/* A label that has the whole disk, and has recorded its size, leaves no room for another. */
static bool is_search_over(const struct given_disk *disk)
{
    const json_t *graph = disk->label.graph;

    return graph && disk_fit(disk, graph_own_disk(graph)) != FITS_NOT &&
           !graph_uses_first_sector(graph) && holder_starts_at(disk, graph, 0);
}

void disk_search(struct given_disk *disk)
{
    const json_t *judged = NULL;

    for (uint64_t offset = 0; offset < min_u64(disk->size, SEARCHED_BY_MIB);
         offset += offset < SEARCHED_BY_SECTOR ? 512 : MIB) {
        look_at(disk, offset);
        if (disk->label.graph != judged && is_search_over(disk))
            break;
        judged = disk->label.graph;
    }
    disk->remark = disk->label.graph ? NULL : disk->remark;
}
