/* raid.c: the keys, and the geometry that follows from them. */
#include "io/io.h"
#include "jobs/jobs.h"

/* The most that one operation takes. An array with more members works on narrower bands. */
#define BUFFER_BYTES (4 * VIOLA_MIB)

static const struct layout *layout_of(struct viola_node *node)
{
    return layout_at(((const struct raid *)viola_state(node))->level);
}

static unsigned parity_of(const struct layout *layout)
{
    return layout->code ? layout->code->parity : 0;
}

static bool is_redundant(const struct layout *layout)
{
    return layout->code || layout->copies != 1;
}

static struct shape shape_of(const struct layout *layout, unsigned members)
{
    return (struct shape){
        members, layout->copies ? members * layout->rows / layout->copies - parity_of(layout) : 1};
}

static bool is_in_place(struct viola_node *node)
{
    return !layout_of(node)->copies && viola_given(node, "metadata");
}

/* 1 for yes, 0 for no, and -1 for anything else. */
static int journal_choice(struct viola_node *node)
{
    uint64_t choice;

    return viola_parse(node, VIOLA_TYPE_BOOL, ((const struct raid *)viola_state(node))->journal,
                       &choice) < 0
               ? -1
               : (int)choice;
}

static int raid_check(struct viola_node *node)
{
    const struct raid *raid = viola_state(node);
    const struct layout *layout = layout_of(node);
    size_t count = viola_child_count(node);

    if (count < layout->fewest_members)
        return viola_fail(node, EINVAL, "level %s needs at least %u members, but 'on' names %zu",
                          layout->level, layout->fewest_members, count);
    if (layout->copies && count * layout->rows % layout->copies)
        return viola_fail(node, EINVAL,
                          "level %s needs its members in sets of %u, but 'on' names %zu",
                          layout->level, layout->copies, count);
    if (viola_count_bits(raid->chunk) != 1)
        return viola_fail(node, EINVAL, "'chunk' must be a power of two");
    if (journal_choice(node) < 0)
        return viola_fail(node, EINVAL,
                          "'journal' is yes or no; to keep it on a fast node, say 'metadata = %s'",
                          raid->journal);
    if (viola_given(node, "spare") && !is_redundant(layout))
        return viola_fail(node, EINVAL, "level %s has nothing to rebuild a 'spare' from",
                          layout->level);
    if (raid->write_mostly && layout->copies == 1)
        return viola_fail(node, EINVAL, "level %s has no other copy to read for 'write-mostly'",
                          layout->level);
    if (is_in_place(node))
        viola_set_transparent(node);
    return 0;
}

static void raid_schema(struct viola_node *node, struct viola_schema *schema)
{
    const struct raid *raid = viola_state(node);
    const struct layout *layout = layout_of(node);

    schema->flags = (layout->code ? VIOLA_RECORDS : 0) | (layout->copies ? 0 : VIOLA_ELASTIC);
    if (layout->code && !journal_choice(node))
        schema->flags |= VIOLA_DOUBT_NEEDS_ALL;
    schema->timeout = is_redundant(layout) || viola_given(node, "timeout") ? raid->timeout : 0;
    schema->version = PARTIAL_VERSION;
    maps_schema(schema, layout->rows * raid->chunk);
    written_schema(schema);
}

static uint64_t raid_member_unit(struct viola_node *node)
{
    const struct raid *raid = viola_state(node);

    return is_in_place(node) ? 1 : layout_of(node)->rows * raid->chunk;
}

static bool raid_suffices(struct viola_node *node, uint64_t roles, uint64_t whole)
{
    const struct layout *layout = layout_of(node);
    struct shape shape = shape_of(layout, viola_count_bits(roles));

    for (uint64_t stripe = 0; stripe < shape.members; stripe++) {
        uint64_t cells = 0;

        for (unsigned cell = 0; cell < shape.data_cells + parity_of(layout); cell++)
            for (unsigned row = 0; row < layout->rows; row++)
                cells |= layout->place(&shape, stripe, cell, row) & whole ? viola_bit(cell) : 0;
        if (viola_count_bits(cells) < shape.data_cells)
            return false;
    }
    return whole != 0;
}

static int check_room(struct viola_node *node)
{
    const struct raid *raid = viola_state(node);

    if (is_in_place(node) || viola_common_size(node) >= layout_of(node)->rows * raid->chunk)
        return 0;
    return viola_fail(node, ENOSPC, "its smallest member is too small for one stripe");
}

static int raid_format(struct viola_node *node)
{
    int err = members_check_names(node);

    if (err)
        return err;
    return is_in_place(node) ? in_place_format(node) : check_room(node);
}

static int set_geometry(struct viola_node *node)
{
    struct raid *raid = viola_state(node);
    const struct layout *layout = raid->layout = layout_of(node);

    raid->shape = shape_of(layout, viola_count_bits(viola_roles(node)));
    raid->parity = parity_of(layout);
    raid->data_mask = viola_bit(raid->shape.data_cells) - 1;
    raid->parity_mask = (viola_bit(raid->parity) - 1) << raid->shape.data_cells;
    raid->grain = layout->spreads_blocks ? BLOCK_BYTES : raid->chunk;
    raid->stripe_bytes = raid->shape.data_cells * raid->chunk;
    raid->depth = layout->rows * raid->chunk;
    raid->is_in_place = is_in_place(node);
    raid->is_journalled = raid->parity && journal_choice(node);

    /* A band may hold each cell twice: old and new contents, or expected and found. */
    uint64_t rooms = 2 * (uint64_t)(raid->parity ? raid->shape.members : 1);
    raid->band_bytes = viola_min(raid->chunk, raid->parity ? VIOLA_MAX_RECORDED : WIDEST_BAND);
    while (rooms * raid->band_bytes > BUFFER_BYTES)
        raid->band_bytes /= 2;
    viola_set_limits(node, BLOCK_BYTES, 0);
    if (raid->shape.data_cells > 1)
        viola_set_stripe_size(node, raid->stripe_bytes);
    return viola_reserve(node, rooms * raid->band_bytes);
}

static int follow_members(struct viola_node *node)
{
    struct raid *raid = viola_state(node);
    int err = members_check_names(node);

    members_refresh(node);
    if (!err && raid->is_in_place)
        err = in_place_follow_size(node);
    else if (!err)
        raid->member_bytes = viola_round_down(viola_common_size(node), raid->depth);
    if (!err)
        viola_set_size(node, raid->member_bytes / raid->layout->rows * raid->shape.data_cells);
    return err;
}

static void raid_members_changed(struct viola_node *node)
{
    const struct raid *raid = viola_state(node);

    members_refresh(node);
    if (raid->is_open)
        jobs_start(node);
}

static int raid_update(struct viola_node *node)
{
    int err = follow_members(node);

    jobs_start(node);
    return err;
}

static int raid_open(struct viola_node *node)
{
    struct raid *raid = viola_state(node);
    int err = set_geometry(node);

    err = err ? err : follow_members(node);
    err = err ? err : jobs_open(node);
    if (err)
        return err;
    raid->has_partial_format = viola_stored_version(node) >= PARTIAL_VERSION;
    raid->is_open = true;
    raid_members_changed(node);
    return 0;
}

VIOLA_LAYER(.name = "raid", .summary = "stripes its children, and keeps copies or parity",
            .children = {1, MOST_CELLS}, .state_size = sizeof(struct raid),
            .params = VIOLA_PARAMS(
                VIOLA_CHOICE(struct raid, level, "the layout", .choices = layout_levels,
                             .flags = VIOLA_REQUIRED),
                VIOLA_SIZE(struct raid, chunk, "bytes of a stripe that lie together on a member",
                           .fallback = "256K", .minimum = BLOCK_BYTES, .maximum = 16 * VIOLA_MIB),
                VIOLA_NODES(struct raid, spare, "nodes that take over from members that fail",
                            .flags = VIOLA_SPARES),
                VIOLA_TEXT(struct raid, journal,
                           "yes or no: whether overwrites of parity are journalled",
                           .fallback = "yes", .flags = VIOLA_KEEPS_DATA),
                VIOLA_DURATION(struct raid, timeout, "after which a member that hangs is failed",
                               .fallback = "30s", .flags = VIOLA_KEEPS_DATA),
                VIOLA_TEXT(struct raid, write_mostly, "members that are read only as a last resort",
                           .flags = VIOLA_LIVE)),
            .status = VIOLA_PARAMS(
                VIOLA_CHOICE(struct raid, level, "the layout", .choices = layout_levels),
                VIOLA_SIZE(struct raid, chunk, "bytes of a stripe that lie together on a member"),
                VIOLA_NUMBER(struct raid, repaired, "unreadable ranges rewritten, since it opened"),
                VIOLA_NUMBER(struct raid, mismatches, "ranges that disagreed, since it opened"),
                VIOLA_NUMBER(struct raid, damaged, "blocks that the last scrub could not recover"),
                VIOLA_NUMBER(struct raid, lost_blocks,
                             "blocks of members that are known to be wrong"),
                VIOLA_NUMBER(struct raid, disputed_blocks,
                             "blocks of members that differ, with no telling which is right"),
                VIOLA_SIZE(struct raid, rebuilt, "written by rebuilds, since it opened"),
                VIOLA_SIZE(struct raid, bytes_in_doubt, "what the resync has still to go over")),
            .verbs = raid_verbs, .check = raid_check, .schema = raid_schema, .format = raid_format,
            .open = raid_open, .update = raid_update, .read = raid_read, .write = raid_write,
            .zero = raid_zero, .trim = raid_trim, .flush = raid_flush, .extents = raid_extents,
            .suffices = raid_suffices, .members_changed = raid_members_changed,
            .leave = in_place_leave, .member_unit = raid_member_unit);
