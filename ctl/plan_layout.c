/* plan_layout.c: which layers meet the needs. Sizes are estimates that err on the small side. */
#include "base/units.h"
#include "plan.h"

#define LUKS_HEADER (16 * MIB)
#define ALIKE_PERCENT 95

/* The size less a store's share. `has_journal` is for a store that journals data too. */
static uint64_t less_store(uint64_t size, bool has_journal)
{
    uint64_t own = clamp_u64(size / 128, 3 * MIB, 74 * MIB);

    return subtract_or_zero(size, own + (has_journal ? clamp_u64(size / 32, MIB, 32 * MIB) : 0));
}

static uint64_t member_size(const struct needs *needs, uint64_t size)
{
    return needs->has_checksums ? less_store(size, false) - size / 150 : size;
}

static uint64_t data_members(size_t count, unsigned level)
{
    return level == 0 ? count : level == 1 ? 1 : level == 10 ? count / 2 : count - (level - 4);
}

static void lay_out(const struct needs *needs, unsigned level, struct layout *layout)
{
    size_t count = needs->disks.count;
    uint64_t smallest = UINT64_MAX, sum = 0;

    for (size_t i = 0; i < count; i++) {
        smallest = min_u64(smallest, member_size(needs, needs->disks.items[i].size));
        sum += member_size(needs, needs->disks.items[i].size);
    }

    bool are_alike = smallest * count >= sum / 100 * ALIKE_PERCENT;
    *layout = (struct layout){count == 1           ? ONE_DISK
                              : level || are_alike ? ARRAY
                                                   : END_TO_END,
                              level, level == 10 ? 1 : count - data_members(count, level),
                              needs->has_snapshots || needs->volume_count, .usable = sum};
    layout->writes_back = needs->fast.count > layout->survives && needs->workload != ARCHIVE;
    if (layout->joint == ARRAY) {
        /* An array leaves this much of each member unused, so that a smaller disk can replace
         * it. */
        uint64_t slack = smallest / 96;

        layout->usable = (less_store(smallest - slack, level == 5 || level == 6) - MIB) *
                         data_members(count, level);
        layout->unused = are_alike ? 0 : sum - smallest * count;
    }
    layout->usable = subtract_or_zero(layout->usable, needs->key_file ? LUKS_HEADER : 0);
    if (layout->has_pool)
        layout->usable =
            subtract_or_zero(less_store(layout->usable, false),
                             min_u64(layout->usable / 64, 16 * MIB) + layout->usable / 150);
}

/* The level that holds the most. */
static unsigned level_for(size_t count, uint64_t survive)
{
    return !survive ? 0 : survive > 2 || survive + 1 == count ? 1 : survive == 1 ? 5 : 6;
}

static int refuse_size(const struct needs *needs, const struct layout *layout, uint64_t wanted,
                       struct error *error)
{
    uint64_t step = layout->usable >= 10240 * MIB ? 1024 * MIB : MIB;

    error_format(error,
                 "the volumes need %s, but these disks hold %s if %ju may fail; the nearest "
                 "is volumes of %ju%c in all",
                 format_size(wanted).text, format_size(layout->usable).text,
                 (uintmax_t)needs->survive, (uintmax_t)(layout->usable / step),
                 step == MIB ? 'M' : 'G');
    for (uint64_t fewer = needs->survive; fewer-- > 0;) {
        struct layout other;

        lay_out(needs, level_for(needs->disks.count, fewer), &other);
        if (other.usable >= wanted)
            return FAIL(error, ENOSPC, "%s, or --survive %ju, which holds %s", error->text,
                        (uintmax_t)fewer, format_size(other.usable).text);
    }
    return FAIL(error, ENOSPC, "%s, or more disks", error->text);
}

int layout_choose_for(const struct needs *needs, struct layout *layout, struct error *error)
{
    size_t count = needs->disks.count;
    bool has_small_writes = needs->workload == DATABASE || needs->workload == VM;
    uint64_t wanted = 0;

    if (needs->survive >= count)
        return FAIL(error, ERANGE,
                    "to survive the loss of %ju takes at least %ju disks, and there %s %zu; the "
                    "nearest is --survive %zu",
                    (uintmax_t)needs->survive, (uintmax_t)needs->survive + 1,
                    count == 1 ? "is" : "are", count, count - 1);
    for (size_t i = 0; i < needs->volume_count; i++)
        wanted = min_u64(wanted + needs->volumes[i].size, INT64_MAX);
    if (has_small_writes && needs->survive == 1 && count >= 4 && count % 2 == 0) {
        lay_out(needs, 10, layout);
        if (layout->usable >= wanted)
            return 0;
    }
    lay_out(needs, level_for(count, needs->survive), layout);
    return layout->usable >= wanted ? 0 : refuse_size(needs, layout, wanted, error);
}
