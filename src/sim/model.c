/* model.c: a sector's history since its last durable contents. */
#include "sim/model.h"

#include <inttypes.h>

#define STAMP_MAGIC UINT64_C(0x4d4953414c4f4956)
#define BLOCK_SECTORS 8
#define COMMON_BLOCKS 3
#define LONGEST_ATOMIC 128
#define ATOMIC_GRAIN 8

struct model *model;

/* NOLINTBEGIN(bugprone-macro-parentheses) */
#define for_each_sector(run, item, volume)                                                         \
    for (struct stretch *run = (volume)->stretches;                                                \
         run < (volume)->stretches + (volume)->stretch_count; run++)                               \
        for (struct sector *item = run->sectors; item < run->sectors + run->count; item++)
/* NOLINTEND(bugprone-macro-parentheses) */

/* How each written sector starts. */
struct stamp {
    uint64_t magic, volume, sector, tick;
    struct span atomic; /* the sectors of its write, if that is all or nothing */
};

void model_create(void)
{
    model = map_for_all_lives(sizeof(*model));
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
        stretch->sectors[i] = (struct sector){{{.is_anything = true}}, .count = 1};
}

struct volume *model_new_volume(void)
{
    struct volume *volume = model->volumes;

    while (volume < model->volumes + model->volume_count &&
           (volume->standing != ABSENT || volume->users || volume->has_verb))
        volume++;
    if (volume == model->volumes + MOST_VOLUMES)
        return NULL;
    model->volume_count += volume == model->volumes + model->volume_count;
    for_each_volume (other)
        other->twin = other->twin == volume ? NULL : other->twin;
    memset(volume, 0, offsetof(struct volume, stretches));
    volume->latest = UINT64_MAX;
    return volume;
}

/* Both ends, and places that straddle the round numbers at which layers divide their space. */
void model_lay_out(struct volume *volume, uint64_t size)
{
    uint64_t sectors = size / SECTOR_BYTES;

    volume->size = size;
    volume->lineage = ++model->tick;
    for (size_t i = 0; i < STRETCHES; i++) {
        uint64_t count = min_u64(i < 4 ? LONGEST_STRETCH : 8 + random_below(32), sectors);
        uint64_t round = align_down(random_below(sectors), UINT64_C(1) << random_below(20));
        uint64_t first = i == 0 ? 0 : i == 1 ? sectors : subtract_or_zero(round, count / 2);

        add_stretch(volume, min_u64(first, sectors - count), count);
    }
}

void model_clear_from(struct volume *volume, uint64_t offset)
{
    for_each_sector (stretch, sector, volume)
        if ((stretch->first + (uint64_t)(sector - stretch->sectors)) * SECTOR_BYTES >= offset)
            *sector = (struct sector){.changed_at = model->tick,
                                      .count = 1,
                                      .users = sector->users,
                                      .writers = sector->writers};
}

void model_copy(struct volume *to, const struct volume *from)
{
    to->size = from->size;
    to->lineage = from->lineage;
    to->stretch_count = from->stretch_count;
    for (size_t i = 0; i < from->stretch_count; i++)
        memcpy(&to->stretches[i], &from->stretches[i],
               offsetof(struct stretch, sectors) +
                   from->stretches[i].count * sizeof(struct sector));
    for_each_sector (stretch, sector, to) {
        size_t count = sector->count;

        sector->count = 0;
        sector->users = sector->writers = 0;
        sector->is_locked = false;
        for (const struct version *version = sector->versions; version < sector->versions + count;
             version++)
            if (!version->hidden_at)
                sector->versions[sector->count++] = (struct version){
                    version->hash, version->begun_at, .is_anything = version->is_anything,
                    .has_failed = version->has_failed};
    }
}

/* The replaced versions are always the oldest. */
static void forget_replaced(struct sector *sector)
{
    size_t index = 0;

    while (!sector->users && sector->versions[index].is_replaced)
        index++;
    if (!index)
        return;
    sector->count = (uint8_t)(sector->count - index);
    memmove(sector->versions, sector->versions + index, sector->count * sizeof(*sector->versions));
}

void model_lose_unflushed(struct volume *volume)
{
    for_each_sector (stretch, sector, volume) {
        sector->changed_at = model->tick + 1;
        for (size_t i = 0; i < sector->count; i++)
            if (!sector->versions[i].is_replaced)
                sector->versions[i].hidden_at = sector->versions[i].acknowledged_at = 0;
    }
    model->tick++;
}

void model_fail_unfinished(struct volume *volume)
{
    for_each_sector (stretch, sector, volume)
        for (size_t i = 1; i <= sector->writers && i <= sector->count; i++)
            sector->versions[sector->count - i].has_failed = true;
}

void model_end_life(void)
{
    for_each_volume (volume) {
        volume->users = 0;
        volume->connection = 0;
        volume->has_verb = false;
        volume->followed = NULL;
        if (volume->standing == ABSENT)
            continue;
        for_each_sector (stretch, sector, volume) {
            sector->users = sector->writers = 0;
            sector->is_locked = false;
            forget_replaced(sector);
        }
    }
}

static struct sector *sectors_of(const struct range *range)
{
    return range->stretch->sectors + range->skip;
}

struct range range_in(struct volume *relative, const struct range *range)
{
    return (struct range){relative,
                          relative->stretches + (range->stretch - range->volume->stretches),
                          range->skip, range->count, range->began_at};
}

static bool has_room(const struct range *range)
{
    for (uint64_t i = 0; i < range->count; i++)
        if (sectors_of(range)[i].count >= MOST_VERSIONS - 1)
            return false;
    return true;
}

bool range_is_busy(const struct range *range)
{
    for (uint64_t i = 0; i < range->count; i++)
        if (sectors_of(range)[i].users)
            return true;
    return false;
}

bool range_take(const struct range *range, enum access access)
{
    struct sector *sectors = sectors_of(range);

    for (uint64_t i = 0; i < range->count; i++)
        if (sectors[i].is_locked || (access == ACCESS_ALONE && sectors[i].users))
            return false;
    for_each_volume (volume) {
        struct range same = range_in(volume, range);

        if (access == ACCESS_CHANGE &&
            (volume == range->volume || volume->followed == range->volume) && !has_room(&same))
            return false;
    }
    for (uint64_t i = 0; i < range->count; i++) {
        sectors[i].users++;
        sectors[i].writers += access == ACCESS_CHANGE;
        sectors[i].is_locked = access == ACCESS_ALONE;
    }
    return true;
}

void range_release(const struct range *range, enum access access)
{
    for (struct sector *sector = sectors_of(range); sector < sectors_of(range) + range->count;
         sector++) {
        sector->users--;
        sector->writers -= access == ACCESS_CHANGE;
        sector->is_locked = false;
        forget_replaced(sector);
    }
}

bool range_may_be_torn(const struct range *range, bool is_shifted)
{
    uint64_t first = range->stretch->first + range->skip, end = first + range->count;
    struct span blocks =
        is_shifted
            ? (struct span){subtract_or_zero(first, BLOCK_SECTORS - 1), end + BLOCK_SECTORS - 1}
            : (struct span){align_down(first, BLOCK_SECTORS), align_up(end, BLOCK_SECTORS)};

    for_each_sector (stretch, sector, range->volume) {
        uint64_t number = stretch->first + (uint64_t)(sector - stretch->sectors);

        for (size_t i = 0; spans_overlap(blocks, span_of(number, 1)) && i < sector->count; i++)
            if (sector->versions[i].has_failed)
                return true;
    }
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

bool model_is_client_data(const void *data)
{
    return memcmp(data, &(uint64_t){STAMP_MAGIC}, sizeof(uint64_t)) == 0;
}

static struct stamp stamp_for(const struct range *range, uint64_t index)
{
    return (struct stamp){STAMP_MAGIC, range->volume->lineage,
                          range->stretch->first + range->skip + index, model->tick};
}

static struct span atomic_span(const struct range *range)
{
    uint64_t first = range->stretch->first + range->skip;
    bool is_atomic = range->volume->has_atomic_writes && range->count <= LONGEST_ATOMIC &&
                     (first | range->count) % ATOMIC_GRAIN == 0;

    return is_atomic ? span_of(first, range->count) : (struct span){0};
}

static void fill_sector(uint64_t *words, uint64_t state)
{
    for (size_t word = 0; word < SECTOR_BYTES / 8; word++)
        words[word] = word % 16 ? words[word - 1] : split_mix(&state);
}

/* Most writes are unlike any other. The rest repeat a few blocks, or zeroes, at every address. */
static void fill_write(const struct range *range, uint64_t *words)
{
    bool is_common = one_in(8);
    uint64_t common = random_below(COMMON_BLOCKS + 1);

    for (uint64_t i = 0; i < range->count; i++, words += SECTOR_BYTES / 8) {
        struct stamp stamp = stamp_for(range, i);

        stamp.atomic = atomic_span(range);
        if (!is_common) {
            fill_sector(words, model->tick + i);
            *(struct stamp *)words = stamp;
        } else if (common) {
            fill_sector(words, common * BLOCK_SECTORS + stamp.sector % BLOCK_SECTORS);
        } else {
            memset(words, 0, SECTOR_BYTES);
        }
    }
}

void model_begin_change(struct range *range, enum viola_op op, void *data)
{
    range->began_at = ++model->tick;
    if (op == VIOLA_WRITE)
        fill_write(range, data);
    for (uint64_t i = 0; i < range->count; i++) {
        struct sector *sector = &sectors_of(range)[i];

        sector->versions[sector->count++] =
            (struct version){op == VIOLA_WRITE ? hash_sector((char *)data + i * SECTOR_BYTES) : 0,
                             model->tick, .is_anything = op == VIOLA_TRIM};
    }
    for_each_volume (frozen) {
        struct range same = range_in(frozen, range);

        for (uint64_t i = 0; frozen->followed == range->volume && i < range->count; i++) {
            struct sector *sector = &sectors_of(range)[i], *copy = &sectors_of(&same)[i];

            copy->versions[copy->count] = sector->versions[sector->count - 1];
            copy->versions[copy->count++].from = model->tick;
        }
    }
}

static void replace_before(struct sector *sector, const struct version *durable)
{
    for (struct version *older = sector->versions; older < durable; older++)
        older->is_replaced = true;
    forget_replaced(sector);
}

static void acknowledge(struct sector *sector, struct version *version)
{
    version->acknowledged_at = sector->changed_at = model->tick;
    for (struct version *older = sector->versions; older < version; older++)
        older->hidden_at = older->hidden_at ? older->hidden_at : model->tick;
}

/* NULL if a resize has cut the sector off meanwhile, or a snapshot has left the change out. */
static struct version *version_of(struct sector *sector, const struct range *change)
{
    for (size_t i = sector->count; i-- > 0;)
        if (sector->versions[i].begun_at == change->began_at)
            return &sector->versions[i];
    return NULL;
}

/* A snapshot that is being taken may lack the change, but only if its instant was before now. */
static void end_change_in_frozen(const struct range *range, int err)
{
    for (struct sector *sector = sectors_of(range); sector < sectors_of(range) + range->count;
         sector++) {
        struct version *version = version_of(sector, range);

        if (!version)
            continue;
        sector->is_unsettled |= err != 0;
        version->has_failed = err != 0;
        for (struct version *older = sector->versions; !err && older < version; older++)
            older->until = older->until ? older->until : model->tick;
    }
}

void model_end_change(const struct range *range, int err, bool is_durable)
{
    for_each_volume (frozen) {
        struct range same = range_in(frozen, range);

        if (frozen->followed == range->volume)
            end_change_in_frozen(&same, err);
    }
    model->tick++;
    for (struct sector *sector = sectors_of(range); sector < sectors_of(range) + range->count;
         sector++) {
        struct version *version = version_of(sector, range);

        if (!version)
            continue;
        /* A trim may do nothing, so the sector's contents stay as uncertain as they were. */
        sector->is_unsettled = err || (sector->is_unsettled && version->is_anything);
        version->has_failed =
            sector->is_unsettled ||
            (version->is_anything && version > sector->versions && version[-1].has_failed);
        sector->changed_at = model->tick;
        if (!err)
            acknowledge(sector, version);
        if (!err && is_durable)
            replace_before(sector, version);
    }
}

static void log_history(const struct range *range, const struct sector *sector, uint64_t hash)
{
    narrate("the read began at tick %" PRIu32 ", and ended at %" PRIu32, range->began_at,
            model->tick);
    for (const struct version *version = sector->versions;
         version < sector->versions + sector->count; version++)
        narrate("%s: sent at %" PRIu32 ", acknowledged at %" PRIu32 "%s%s",
                version->is_anything ? "trim" : "write", version->begun_at,
                version->acknowledged_at, version->has_failed ? ", failed" : "",
                !version->is_anything && version->hash == hash ? ", given by the read" : "");
}

static _Noreturn void report(const struct range *range, uint64_t index, const void *data)
{
    const struct sector *sector = &sectors_of(range)[index];
    struct stamp own = stamp_for(range, index), found;
    uint64_t hash = hash_sector(data);
    const char *what = hash ? "bytes that were never written there" : "zeroes";

    log_history(range, sector, hash);
    memcpy(&found, data, sizeof(found));
    if (found.magic == STAMP_MAGIC)
        what = found.volume != own.volume || found.sector != own.sector
                   ? "the data of another sector"
                   : "a write that a durable one has replaced, or a damaged one";
    for (size_t i = 0; i < sector->count; i++)
        if (!sector->versions[i].is_anything && sector->versions[i].hash == hash)
            what = "older data than was acknowledged or read before";
    if (range->volume->is_checked_for_changes)
        life_fail("export '%s' has changed at byte %" PRIu64
                  " since mark '%s', and does not say so",
                  range->volume->source_name, own.sector * SECTOR_BYTES, range->volume->mark);
    life_fail("export '%s' gave %s at byte %" PRIu64, range->volume->export_name, what,
              own.sector * SECTOR_BYTES);
}

/* What a read has given must stay, and a flush then makes it durable. */
static void settle(struct sector *sector, size_t match, uint64_t hash)
{
    struct version *versions = sector->versions;
    size_t visible = 0;

    for (size_t i = 0; i < sector->count; i++)
        visible += !versions[i].hidden_at;
    if (sector->is_unsettled ||
        (visible == 1 && !versions[match].is_anything && versions[match].acknowledged_at) ||
        (versions[match].is_anything && sector->count == MOST_VERSIONS))
        return;
    if (!versions[match].is_anything)
        memmove(versions + match, versions + match + 1,
                (--sector->count - match) * sizeof(*versions));
    versions[sector->count] = (struct version){.hash = hash};
    acknowledge(sector, &versions[sector->count++]);
}

/* Everything that a frozen volume and its twin show must have been current at one tick. */
static void settle_frozen(struct volume *volume, struct sector *sector, uint64_t hash)
{
    const struct volume *twin = volume->twin ? volume->twin : volume;
    uint64_t from = UINT64_MAX, until = 0;

    if (sector->is_unsettled)
        return;
    for (const struct version *version = sector->versions;
         version < sector->versions + sector->count; version++) {
        if (!version->is_anything && version->hash != hash)
            continue;
        from = min_u64(from, version->from);
        until = max_u64(until, version->until ? version->until : UINT64_MAX);
    }
    volume->earliest = max_u64(volume->earliest, from);
    volume->latest = min_u64(volume->latest, until);
    if (max_u64(volume->earliest, twin->earliest) > min_u64(volume->latest, twin->latest))
        life_fail("'%s' is not of one instant: it has a write, and lacks one that ended before",
                  volume->export_name);
    sector->versions[0] = (struct version){hash};
    sector->count = 1;
}

/* Where part of an atomic write shows, nothing older may show in the rest of it. */
static void check_atomic(const struct range *range, const char *data)
{
    uint64_t first = range->stretch->first + range->skip;

    for (uint64_t i = 0, checked_tick = 0; i < range->count; i++) {
        const struct stamp *stamp = (const struct stamp *)(data + i * SECTOR_BYTES);

        if (stamp->magic != STAMP_MAGIC || stamp->tick == checked_tick)
            continue;
        checked_tick = stamp->tick;
        for (uint64_t sector = max_u64(stamp->atomic.start, first);
             sector < min_u64(stamp->atomic.end, first + range->count); sector++) {
            const struct stamp *other =
                (const struct stamp *)(data + (sector - first) * SECTOR_BYTES);

            if (other->magic == STAMP_MAGIC && other->tick < stamp->tick)
                life_fail("export '%s' has only part of the atomic write at byte %" PRIu64,
                          range->volume->export_name, stamp->atomic.start * SECTOR_BYTES);
        }
    }
}

void model_check_read(const struct range *range, const void *data)
{
    bool is_undisturbed = true;

    model->tick++;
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

            if ((!version->hidden_at || version->hidden_at > range->began_at) &&
                (version->is_anything ? !is_foreign && match == MOST_VERSIONS
                                      : version->hash == hash))
                match = at;
        }
        if (match == MOST_VERSIONS)
            report(range, i, bytes);
        if (range->volume->is_frozen)
            settle_frozen(range->volume, sector, hash);
        else if (!sector->writers && sector->changed_at <= range->began_at)
            settle(sector, match, hash);
        else
            is_undisturbed = false;
    }
    if (range->volume->has_atomic_writes && is_undisturbed)
        check_atomic(range, data);
    world->reads_checked++;
}

void model_end_flush(struct volume *volume, uint64_t began_at)
{
    for_each_sector (stretch, sector, volume) {
        size_t index = sector->count - 1U;

        while (index && !(sector->versions[index].acknowledged_at &&
                          sector->versions[index].acknowledged_at <= began_at))
            index--;
        replace_before(sector, &sector->versions[index]);
    }
}
