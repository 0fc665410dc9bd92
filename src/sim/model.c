/* model.c: a sector's history since its last durable contents. */
#include "sim/model.h"

#include <inttypes.h>
#include <string.h>
#include <sys/mman.h>

#define STAMP_MAGIC UINT64_C(0x4d4953414c4f4956)
#define TORN_NEIGHBOURS 128

struct model *model;

/* How each written sector starts. */
struct stamp {
    uint64_t magic, volume, sector, tick;
};

void model_create(void)
{
    model = mmap(NULL, sizeof(*model), PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    if (model == MAP_FAILED)
        log_fatal("cannot map the model: %m");
}

static void add_stretch(struct volume *volume, uint64_t first, uint64_t count)
{
    for (size_t i = 0; i < volume->stretch_count; i++)
        if (spans_overlap(span_of(first, count),
                          span_of(volume->stretches[i].first, volume->stretches[i].count)))
            return;

    struct stretch *stretch = &volume->stretches[volume->stretch_count++];
    stretch->first = first;
    stretch->count = count;
    for (uint64_t i = 0; i < count; i++)
        stretch->sectors[i] =
            (struct sector){{{.is_anything = true, .is_visible = true}}, .count = 1};
}

/* Both ends, and places that straddle the round numbers at which layers divide their space. */
void model_add_volume(const char *export_name, uint64_t size)
{
    struct volume *volume = &model->volumes[model->volume_count++];
    uint64_t sectors = size / SECTOR_BYTES;

    volume->export_name = export_name;
    volume->stretch_count = 0;
    for (size_t i = 0; i < STRETCHES; i++) {
        uint64_t count = min_u64(i < 4 ? LONGEST_STRETCH : 8 + random_below(32), sectors);
        uint64_t round = align_down(random_below(sectors), UINT64_C(1) << random_below(20));
        uint64_t first = i == 0 ? 0 : i == 1 ? sectors : subtract_or_zero(round, count / 2);

        add_stretch(volume, min_u64(first, sectors - count), count);
    }
}

void model_end_life(bool is_power_cut)
{
    for (struct volume *volume = model->volumes; volume < model->volumes + model->volume_count;
         volume++) {
        for (struct stretch *stretch = volume->stretches;
             stretch < volume->stretches + volume->stretch_count; stretch++) {
            for (struct sector *sector = stretch->sectors;
                 sector < stretch->sectors + stretch->count; sector++) {
                sector->is_busy = false;
                for (size_t i = 0; is_power_cut && i < sector->count; i++) {
                    sector->versions[i].is_visible = true;
                    sector->versions[i].acknowledged_at = 0;
                }
            }
        }
    }
}

static struct sector *sectors_of(const struct range *range)
{
    return range->stretch->sectors + range->skip;
}

bool range_take(const struct range *range, bool changes)
{
    struct sector *sectors = sectors_of(range);

    for (uint64_t i = 0; i < range->count; i++)
        if (sectors[i].is_busy || (changes && sectors[i].count >= MOST_VERSIONS - 1))
            return false;
    for (uint64_t i = 0; i < range->count; i++)
        sectors[i].is_busy = true;
    return true;
}

void range_release(const struct range *range)
{
    for (uint64_t i = 0; i < range->count; i++)
        sectors_of(range)[i].is_busy = false;
}

bool range_may_fail(const struct range *range)
{
    for (uint64_t i = 0; i < range->count; i++)
        if (sectors_of(range)[i].may_fail)
            return true;
    return false;
}

static uint64_t hash_sector(const void *data)
{
    uint64_t hash = 0, word;

    for (size_t at = 0; at < SECTOR_BYTES; at += sizeof(word)) {
        memcpy(&word, (const char *)data + at, sizeof(word));
        hash = (hash ^ word) * UINT64_C(0x9e3779b97f4a7c15);
        hash ^= hash >> 29;
    }
    return hash;
}

static struct stamp stamp_for(const struct range *range, uint64_t index)
{
    return (struct stamp){STAMP_MAGIC, (uint64_t)(range->volume - model->volumes),
                          range->stretch->first + range->skip + index, model->tick};
}

void model_begin_change(const struct range *range, enum viola_op op, void *data)
{
    model->tick++;
    for (uint64_t i = 0; i < range->count; i++) {
        struct sector *sector = &sectors_of(range)[i];
        struct version version = {.is_anything = op == VIOLA_TRIM, .is_visible = true};

        if (op == VIOLA_WRITE) {
            uint64_t *words = (uint64_t *)data + i * SECTOR_BYTES / 8, state = model->tick + i;

            for (size_t word = 0; word < SECTOR_BYTES / 8; word++)
                words[word] = word % 16 ? words[word - 1] : split_mix(&state);
            *(struct stamp *)words = stamp_for(range, i);
            version.hash = hash_sector(words);
        }
        sector->versions[sector->count++] = version;
    }
}

static void forget_before(struct sector *sector, size_t index)
{
    sector->count = (uint8_t)(sector->count - index);
    memmove(sector->versions, sector->versions + index, sector->count * sizeof(*sector->versions));
}

static void acknowledge_last(struct sector *sector)
{
    for (size_t i = 0; i < sector->count; i++)
        sector->versions[i].is_visible = i + 1 == sector->count;
    sector->versions[sector->count - 1].acknowledged_at = ++model->tick;
}

static void excuse_neighbours(const struct range *range)
{
    uint64_t first = range->stretch->first + range->skip;
    struct span near = {subtract_or_zero(first, TORN_NEIGHBOURS),
                        first + range->count + TORN_NEIGHBOURS};

    for (size_t i = 0; i < range->volume->stretch_count; i++) {
        struct stretch *stretch = &range->volume->stretches[i];

        for (uint64_t at = 0; at < stretch->count; at++)
            stretch->sectors[at].may_fail |= spans_overlap(near, span_of(stretch->first + at, 1));
    }
}

void model_end_change(const struct range *range, int err, bool is_durable)
{
    for (struct sector *sector = sectors_of(range); sector < sectors_of(range) + range->count;
         sector++) {
        /* A trim may do nothing, and so settles nothing. */
        sector->is_unsettled =
            err || (sector->is_unsettled && sector->versions[sector->count - 1].is_anything);
        if (!err)
            acknowledge_last(sector);
        if (!err && is_durable)
            forget_before(sector, sector->count - 1U);
    }
    if (err)
        excuse_neighbours(range);
}

static _Noreturn void report(const struct range *range, uint64_t index, const void *data)
{
    const struct sector *sector = &sectors_of(range)[index];
    struct stamp own = stamp_for(range, index), found;
    uint64_t hash = hash_sector(data);
    const char *what = hash ? "bytes that were never written there" : "zeroes";

    memcpy(&found, data, sizeof(found));
    if (found.magic == STAMP_MAGIC)
        what = found.volume != own.volume || found.sector != own.sector
                   ? "the data of another sector"
                   : "a write that a durable one has replaced, or a damaged one";
    for (size_t i = 0; i < sector->count; i++)
        if (!sector->versions[i].is_anything && sector->versions[i].hash == hash)
            what = "older data than was acknowledged or read before";
    life_fail("export '%s' gave %s at byte %" PRIu64, range->volume->export_name, what,
              own.sector * SECTOR_BYTES);
}

/* What a read has given must stay, and a flush then makes it durable. */
static void settle(struct sector *sector, size_t match, uint64_t hash)
{
    struct version *versions = sector->versions;
    size_t visible = 0;

    for (size_t i = 0; i < sector->count; i++)
        visible += versions[i].is_visible;
    if (sector->is_unsettled ||
        (visible == 1 && !versions[match].is_anything && versions[match].acknowledged_at) ||
        (versions[match].is_anything && sector->count == MOST_VERSIONS))
        return;
    if (!versions[match].is_anything)
        memmove(versions + match, versions + match + 1,
                (--sector->count - match) * sizeof(*versions));
    versions[sector->count++] = (struct version){.hash = hash};
    acknowledge_last(sector);
}

void model_check_read(const struct range *range, const void *data)
{
    for (uint64_t i = 0; i < range->count; i++) {
        struct sector *sector = &sectors_of(range)[i];
        const char *bytes = (const char *)data + i * SECTOR_BYTES;
        struct stamp own = stamp_for(range, i);
        bool is_foreign = ((const struct stamp *)bytes)->magic == STAMP_MAGIC &&
                          memcmp(bytes, &own, offsetof(struct stamp, tick)) != 0;
        uint64_t hash = hash_sector(bytes);
        size_t match = MOST_VERSIONS;

        for (size_t at = 0; at < sector->count; at++) {
            const struct version *version = &sector->versions[at];

            if (version->is_visible && (version->is_anything ? !is_foreign && match == MOST_VERSIONS
                                                             : version->hash == hash))
                match = at;
        }
        if (match == MOST_VERSIONS)
            report(range, i, bytes);
        settle(sector, match, hash);
    }
    world->reads_checked++;
}

void model_end_flush(struct volume *volume, uint64_t began_at)
{
    for (struct stretch *stretch = volume->stretches;
         stretch < volume->stretches + volume->stretch_count; stretch++) {
        for (struct sector *sector = stretch->sectors; sector < stretch->sectors + stretch->count;
             sector++) {
            size_t index = sector->count - 1U;

            while (index && !(sector->versions[index].acknowledged_at &&
                              sector->versions[index].acknowledged_at <= began_at))
                index--;
            if (index)
                forget_before(sector, index);
        }
    }
}
