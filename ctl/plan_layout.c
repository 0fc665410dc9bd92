/*
 * plan_layout.c: which layers meet the needs.
 *
 * A pool on a log is the default. docs/performance.md has the figures behind the exceptions.
 */
#include <stdlib.h>

#include "base/units.h"
#include "plan.h"

#define ALIKE_PERCENT 95
#define MOST_PARITY 2
#define LARGEST_LOG_MEMBER (64 * MIB * MIB)
#define MAP_SHARE 64 /* a pool's maps take less than one part in so many of full volumes */

static bool has_small_writes(const struct needs *needs)
{
    return needs->workload == DATABASE || needs->workload == VM;
}

/* A write-back cache holds the only copy of some data, so it must survive as much as the disks. */
static bool may_write_back(const struct needs *needs, uint64_t survives)
{
    return needs->fast.count > survives && needs->workload != ARCHIVE;
}

static bool may_rotate(const struct disks *disks)
{
    for (size_t i = 0; i < disks->count; i++)
        if (!disks->items[i].is_solid_state)
            return true;
    return false;
}

static const char *why_log_cannot(const struct needs *needs)
{
    if (needs->survive > MOST_PARITY)
        return "a log survives the loss of at most 2 disks";
    return needs->has_checksums ? NULL : "a log always has checksums";
}

/* NULL if the log serves best. */
static const char *why_no_log(const struct needs *needs)
{
    if (needs->joint == ARRAY)
        return "--layout says so";
    if (why_log_cannot(needs) || needs->joint == LOG || needs->compress)
        return why_log_cannot(needs);
    if (log_most_used(&needs->disks, needs->survive) == LARGEST_LOG_MEMBER)
        return "a log uses at most 64 TiB of a disk";
    if (needs->workload == SCAN && may_rotate(&needs->disks))
        return "overwrites scatter a log, which slows long reads on rotating disks";
    if (has_small_writes(needs) && may_write_back(needs, needs->survive) &&
        may_rotate(&needs->disks))
        return "a write-back cache commits faster, and needs a node of a fixed size beneath it";
    return NULL;
}

/* A stripe needs one disk more than its parity. So only sizes that so many disks reach count. */
uint64_t log_most_used(const struct disks *disks, uint64_t parity)
{
    uint64_t most = 0;

    for (size_t i = 0; i < disks->count; i++) {
        size_t reaching = 0;

        for (size_t other = 0; other < disks->count; other++)
            reaching += disks->items[other].size >= disks->items[i].size;
        most = max_u64(most, reaching > parity ? disks->items[i].size : 0);
    }
    return min_u64(most, LARGEST_LOG_MEMBER);
}

/* The level that holds the most. */
static unsigned level_for(size_t count, uint64_t survive)
{
    return !survive ? 0 : survive > 2 || survive + 1 == count ? 1 : survive == 1 ? 5 : 6;
}

static void lay_out_array(const struct needs *needs, unsigned level, struct layout *layout)
{
    size_t count = needs->disks.count;
    uint64_t smallest = UINT64_MAX, sum = 0;

    for (size_t i = 0; i < count; i++) {
        smallest = min_u64(smallest, needs->disks.items[i].size);
        sum += needs->disks.items[i].size;
    }

    bool are_alike = smallest * count >= sum / 100 * ALIKE_PERCENT;
    layout->joint = count == 1 ? ONE_DISK : level || are_alike ? ARRAY : END_TO_END;
    layout->level = level;
    layout->survives = level == 1 ? count - 1 : layout->survives;
    layout->has_pool = needs->has_snapshots || needs->volume_count;
    layout->writes_back = may_write_back(needs, layout->survives);
    layout->most_used = layout->joint == ARRAY ? smallest : UINT64_MAX;
}

/* `level` counts only if there is no log. */
static int lay_out(const struct needs *needs, uint64_t survive, unsigned level,
                   struct layout *layout, struct error *error)
{
    *layout = (struct layout){LOG, why_no_log(needs), .survives = survive, .has_pool = true,
                              .most_used = log_most_used(&needs->disks, survive)};
    if (layout->why_no_log)
        lay_out_array(needs, level, layout);

    AUTO_FREE char *text = layout_trial_text(needs, layout);
    int err = trial_measure(text, &layout->usable, error);
    layout->room = align_down(layout->usable - layout->usable / MAP_SHARE, MIB);
    return err;
}

static int refuse_size(const struct needs *needs, const struct layout *layout, uint64_t wanted,
                       struct error *error)
{
    uint64_t step = layout->room >= 10240 * MIB ? 1024 * MIB : MIB;

    error_format(error,
                 "the volumes need %s, but these disks hold %s if %ju may fail; the nearest "
                 "is volumes of %ju%c in all",
                 format_size(wanted).text, format_size(layout->room).text,
                 (uintmax_t)needs->survive, (uintmax_t)(layout->room / step),
                 step == MIB ? 'M' : 'G');
    for (struct needs weaker = *needs; weaker.survive-- > 0;) {
        struct layout other;

        if (lay_out(&weaker, weaker.survive, level_for(needs->disks.count, weaker.survive), &other,
                    &(struct error){""}) == 0 &&
            other.room >= wanted)
            return FAIL(error, ENOSPC, "%s, or --survive %ju, which holds %s", error->text,
                        (uintmax_t)weaker.survive, format_size(other.room).text);
    }
    return FAIL(error, ENOSPC, "%s, or more disks", error->text);
}

static int check_needs(const struct needs *needs, struct error *error)
{
    size_t count = needs->disks.count;

    if (needs->survive >= count)
        return FAIL(error, ERANGE,
                    "to survive the loss of %ju takes at least %ju disks, and there %s %zu; the "
                    "nearest is --survive %zu",
                    (uintmax_t)needs->survive, (uintmax_t)needs->survive + 1,
                    count == 1 ? "is" : "are", count, count - 1);
    if (needs->compress && why_no_log(needs))
        return FAIL(error, ERANGE, "only a log compresses, and this plan has none: %s",
                    why_no_log(needs));
    if (needs->joint == LOG && why_no_log(needs))
        return FAIL(error, ERANGE, "this plan cannot have a log: %s", why_no_log(needs));
    return 0;
}

int layout_choose_for(const struct needs *needs, struct layout *layout, struct error *error)
{
    size_t count = needs->disks.count;
    uint64_t wanted = 0;
    int err = check_needs(needs, error);

    if (err)
        return err;
    for (size_t i = 0; i < needs->volume_count; i++)
        wanted = min_u64(wanted + needs->volumes[i].size, INT64_MAX);
    if (why_no_log(needs) && has_small_writes(needs) && needs->survive == 1 && count >= 4 &&
        count % 2 == 0 && lay_out(needs, 1, 10, layout, error) == 0 && layout->room >= wanted)
        return 0;
    err = lay_out(needs, needs->survive, level_for(count, needs->survive), layout, error);
    return err || layout->room >= wanted ? err : refuse_size(needs, layout, wanted, error);
}
