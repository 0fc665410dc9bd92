/* impact.c: follows each disk's faults up through the config, until a layer has to hide them. */
#include "sim/impact.h"

#include "sim/space.h"
#include "sim/traits.h"

/* Like all of a life's own variables, these go when its process ends. */
static const char **closed_nodes;
static size_t closed_count;

static void merge(struct impact *into, struct impact other)
{
    into->fails_until = max_u64(into->fails_until, other.fails_until);
    into->opens_after = max_u64(into->opens_after, other.opens_after);
    into->struck_at = max_u64(into->struck_at, other.struck_at);
    into->is_suspect |= other.is_suspect;
    into->has_delayed |= other.has_delayed;
    into->has_lost_cache |= other.has_lost_cache;
    into->may_lose_writes |= other.may_lose_writes;
    into->may_need_person |= other.may_need_person;
    into->may_be_full |= other.may_be_full;
    into->may_starve |= other.may_starve;
    into->has_failed_write |= other.has_failed_write;
    into->may_tear_blocks |= other.may_tear_blocks;
    into->shifts_blocks |= other.shifts_blocks;
}

/* The impact that remains above a layer that must hide faults. A lack of space is not hidden. */
static struct impact hidden(struct impact impact)
{
    return (struct impact){.opens_after = impact.opens_after,
                           .struck_at = impact.struck_at,
                           .has_delayed = impact.has_delayed,
                           .may_be_full = impact.may_be_full,
                           .may_starve = impact.may_starve,
                           .may_tear_blocks = impact.may_tear_blocks,
                           .shifts_blocks = impact.shifts_blocks};
}

static struct impact impact_on_disk(const struct disk *disk)
{
    return (struct impact){
        .fails_until = disk->is_damaged ? FOREVER : disk->life.fails_until,
        .struck_at = disk->is_damaged ? world->clock : disk->life.struck_at,
        .opens_after = disk->life.opens_after,
        .may_be_full = disk->life.was_full,
        .may_need_person = disk->is_reused,
        .is_suspect = disk->is_suspect || disk->is_damaged,
        .has_failed_write = disk->has_failed_write,
        .has_delayed = disk->has_delayed,
        .has_lost_cache = disk->life.may_lose_cache,
        .may_lose_writes = disk->life.may_lose_cache,
    };
}

/* A layer that cannot record what it must may refuse writes, or close. */
static struct impact impact_of_state_dir(void)
{
    uint64_t failed_at = world->life.state_dir_failed_at;

    return failed_at ? (struct impact){.fails_until = failed_at + RECOVERY_TIME,
                                       .struck_at = failed_at,
                                       .is_suspect = true,
                                       .may_lose_writes = true}
                     : (struct impact){.is_suspect = world->has_failed_note};
}

/* A node that reshapes is never less redundant on the way than at either end. */
static unsigned least_tolerance(const struct node_spec *spec)
{
    unsigned least = traits_of(spec)->tolerance;

    for (size_t stage = world->healed_stage; stage <= world->tried_stage; stage++) {
        const struct node_spec *same = stage_find_node(stage, spec->config->name);

        if (same && traits_of(same)->tolerance < least)
            least = traits_of(same)->tolerance;
    }
    return least;
}

static unsigned tolerance_of(const struct node_spec *spec)
{
    /* The doubt that a crash has left outlasts a change of the config. */
    for (size_t stage = world->healed_stage; world->has_crashed && stage <= world->stage; stage++) {
        const struct node_spec *same = stage_find_node(stage, spec->config->name);

        if (same && traits_of(same)->needs_all_after_crash)
            return 0;
    }
    return traits_of(spec)->can_reshape ? least_tolerance(spec) : traits_of(spec)->tolerance;
}

static struct impact impact_on(const struct node_spec *spec);

/* A member that is being replaced still serves, though the config no longer gives it a parent. */
static void add_former_members(const struct node_spec *spec, struct impact *impact)
{
    for_each_spec (other, spec->checked)
        if (other->config->is_unused && !other->config->child_count)
            merge(impact, impact_on(other));
}

/* Whether the disk has been replaced so recently that the node may still lack its data. */
static bool is_being_replaced(const struct node_spec *spec, const struct disk *disk)
{
    for (size_t stage = world->healed_stage + 1; stage <= world->tried_stage; stage++) {
        const struct node_spec *before = stage_find_node(stage - 1, spec->config->name);

        if (disk_is_replaced_in(disk, stage) && before && is_member_disk(before, disk))
            return !is_member_disk(spec, disk);
    }
    return false;
}

/* The node did without this disk before the change, and must be able to afterwards. */
static bool is_added_for_redundancy(const struct node_spec *spec, const struct disk *disk)
{
    size_t stage = world->healed_stage;
    const struct node_spec *before = stage_find_node(stage, spec->config->name);

    return traits_of(spec)->can_reshape && disk && before && world->tried_stage == stage + 1 &&
           traits_of(before)->tolerance < traits_of(spec)->tolerance && !disk_is_in(disk, stage) &&
           before->config->on_count + 1 == spec->config->on_count;
}

/* Returns how many members count as lost, and merges the impact on all of them. */
static unsigned count_suspects(const struct node_spec *spec, struct impact *members)
{
    unsigned suspects = 0;

    for (size_t i = 0; i < spec->config->child_count; i++) {
        if (is_metadata_child(spec, i))
            continue;

        struct impact member = impact_on(child_of(spec, i));
        suspects += (member.is_suspect || member.may_be_full) &&
                    !is_added_for_redundancy(spec, sole_disk_of(child_of(spec, i)));
        merge(members, member);
    }
    for_each_disk (disk) {
        if (!is_being_replaced(spec, disk))
            continue;

        struct impact former = impact_on_disk(disk);
        suspects += former.is_suspect || former.has_delayed || former.may_be_full;
        merge(members, former);
    }
    return suspects;
}

unsigned impact_losses_left(const struct node_spec *spec)
{
    return (unsigned)subtract_or_zero(tolerance_of(spec),
                                      count_suspects(spec, &(struct impact){0}));
}

static struct impact impact_through_members(const struct node_spec *spec)
{
    struct impact members = {0};

    if (count_suspects(spec, &members) <= tolerance_of(spec) || spec == world->fate.claim.node) {
        struct impact rest = hidden(members), former = {0};

        add_former_members(spec, &former);
        rest.may_be_full |= former.may_be_full;
        /* Only state-dir can tell that a mirror's absent half has not gone on alone. */
        rest.may_need_person =
            (world->has_failed_note || world->has_empty_note) && members.is_suspect;
        return rest;
    }

    /* The node may close, and then recovers as after a power cut. */
    add_former_members(spec, &members);
    members.may_need_person |= members.is_suspect;
    members.may_lose_writes |= members.struck_at != 0;
    if (members.struck_at)
        members.fails_until = max_u64(members.fails_until, members.struck_at + RECOVERY_TIME);
    return members;
}

static struct impact impact_through_children(const struct node_spec *spec)
{
    const struct traits *traits = traits_of(spec);
    struct impact impact = traits->is_redundant ? impact_through_members(spec) : (struct impact){0};

    for (size_t i = 0; i < spec->config->child_count; i++) {
        if (traits->is_redundant && !is_metadata_child(spec, i))
            continue;

        struct impact child = impact_on(child_of(spec, i));
        merge(&impact, i == 1 && traits->can_lack_second ? hidden(child) : child);
        impact.may_need_person |= i == 1 && traits->can_lack_second && child.is_suspect;
    }
    return impact;
}

static bool is_noted_closed(const char *name)
{
    for (size_t i = 0; i < closed_count; i++)
        if (strcmp(closed_nodes[i], name) == 0)
            return true;
    return false;
}

/* A layer that allocates on volumes which report their space must keep room for its metadata. */
static bool leaves_itself_room(const struct node_spec *spec)
{
    for (size_t i = 0; i < spec->config->child_count; i++) {
        const struct node_spec *child = child_of(spec, i);
        const struct viola_layer *volume =
            child->config->is_link ? child_of(child, 0)->plugin->layer.volume : NULL;

        if (!volume || !volume->space)
            return false;
    }
    return traits_of(spec)->uses_allocator;
}

static struct impact impact_on(const struct node_spec *spec)
{
    struct impact impact =
        spec->config->child_count ? impact_through_children(spec) : impact_on_disk(disk_of(spec));
    bool keeps_metadata = spec->has_store || spec_has_flag(spec, VIOLA_MAY_LACK_SECOND);

    /* A store cannot go on until the disk has been opened again, which takes a new start. */
    if ((spec->has_store && impact.has_lost_cache) || is_noted_closed(spec->config->name)) {
        impact.fails_until = FOREVER;
        impact.is_suspect = true;
    }
    impact.fails_until = max_u64(impact.fails_until, impact.opens_after);
    impact.is_suspect |= impact.has_delayed;
    if (keeps_metadata)
        merge(&impact, impact_of_state_dir());
    /* A layer that was closed could not hand its data back before it left the config. */
    impact.may_need_person |= world->has_changed_under_fault;
    impact.may_starve |= keeps_metadata && impact.may_be_full && !leaves_itself_room(spec);
    impact.may_be_full |= traits_of(spec)->is_thin && space_may_run_out(spec);
    impact.may_tear_blocks |= spec_has_flag(spec, VIOLA_VERIFIES) || traits_of(spec)->is_redundant;
    impact.shifts_blocks |= impact.may_tear_blocks && (spec_has_flag(spec, VIOLA_SHARES_CHILD) ||
                                                       spec_has_flag(spec, VIOLA_END_TO_END));
    return impact;
}

static struct impact impact_in_this_life(const struct node_spec *(*find)(size_t, const char *),
                                         const char *name)
{
    struct impact impact = {0};

    for (size_t stage = world->life.first_stage; stage <= world->life.last_stage; stage++) {
        const struct node_spec *spec = find(stage, name);

        if (spec)
            merge(&impact, impact_on(spec));
    }
    return impact;
}

struct impact impact_on_node(const char *name)
{
    return impact_in_this_life(stage_find_node, name);
}

struct impact impact_on_export(const char *name)
{
    return impact_in_this_life(stage_find_export, name);
}

void impact_note_closed(const char *name)
{
    *APPEND(closed_nodes, closed_count) = name;
}

static bool joins_whole(const struct disk *disk, size_t stage)
{
    for_each_spec (spec, stages.configs[stage])
        if (traits_of(spec)->can_reshape && is_member_disk(spec, disk))
            return true;
    return false;
}

void impact_note_change(void)
{
    size_t next = world->stage + 1;

    world->life.last_stage = world->tried_stage = next;
    for_each_spec (spec, stages.configs[next]) {
        const struct node_spec *before = stage_find_node(world->stage, spec->config->name);

        if (!spec->config->child_count && (!before || before->config->is_unused) &&
            !joins_whole(disk_of(spec), next))
            disk_of(spec)->is_suspect = true;
    }
    /* A disk that is replaced, and leaves the config at once, is lost. */
    for_each_disk (disk)
        disk->is_suspect |= disk_is_replaced_in(disk, next) && !disk_is_in(disk, next);
}

void impact_note_healed(void)
{
    for_each_disk (disk)
        disk->is_suspect = disk->has_delayed = false;
    world->has_crashed = world->has_failed_note = world->has_empty_note = false;
    world->has_changed_under_fault = false;
    world->healed_stage = world->tried_stage = world->stage;
}
