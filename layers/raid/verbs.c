/* verbs.c: the verbs of the raid layer. */
#include <inttypes.h>

#include "jobs/jobs.h"

struct query {
    const char *member;
    uint64_t offset, length;
};

static int start_scrub(struct viola_node *node, struct viola_job *job, const void *unused)
{
    return viola_job_start(node, "scrub", scrub_run);
}

static int fail_member(struct viola_node *node, struct viola_job *job, const void *arguments)
{
    const struct raid *raid = viola_state(node);
    const char *name = ((const struct query *)arguments)->member;
    int slot = viola_find_member(node, name);

    if (slot < 0)
        return slot;
    viola_for_each_bit (other, viola_job_is_forced(job) ? 0 : raid->in & ~viola_bit((size_t)slot))
        if (lost_find(node, other, &(uint64_t){0}, raid->member_bytes) != -ENOENT)
            return viola_fail(node, EBUSY,
                              "another member has lost or disputed blocks, which may need '%s'; "
                              "scrub first, or use --force",
                              name);
    return viola_fail_member(node, (size_t)slot);
}

/* Moves `stripe` up to the next with a disputed block, or returns -ENOENT. */
static int next_disputed_stripe(struct viola_node *node, uint64_t *stripe)
{
    const struct raid *raid = viola_state(node);
    uint64_t end = raid->member_bytes;

    viola_for_each_bit (slot, raid->in) {
        uint64_t offset = *stripe * raid->depth;
        int err = disputed_find(node, slot, &offset, end);

        if (err && err != -ENOENT)
            return err;
        end = err ? end : offset;
    }
    *stripe = end / raid->depth;
    return end < raid->member_bytes ? 0 : -ENOENT;
}

/* Prints each member that has a disputed version of one block of the array. */
static bool print_block(struct viola_node *node, struct viola_job *job, struct span *span,
                        uint64_t position)
{
    const struct raid *raid = viola_state(node);
    uint64_t round = raid->grain * raid->shape.data_cells, cell = position % round / raid->grain;
    uint64_t column = position / round * raid->grain + position % raid->grain;
    struct band band = band_of(span, column, BLOCK_BYTES, viola_bit(cell));
    struct holder holders[VIOLA_MAX_MEMBERS];
    struct viola_member_info info;

    for (size_t i = 0, count = band_holders(&band, band.cells, holders); i < count; i++) {
        struct query row = {.offset = band_offset(&band, cell, 0)};

        if (holder_state(node, &holders[i], 1) != HOLDER_DISPUTED ||
            !viola_member_info(node, holders[i].slot, &info))
            continue;
        row.member = info.name;
        if (!viola_job_print(job, &row)) {
            viola_job_continue(job, "offset", row.offset);
            return false;
        }
    }
    return true;
}

static int print_disputes(struct viola_node *node, struct viola_job *job, const void *arguments)
{
    const struct raid *raid = viola_state(node);
    uint64_t start = viola_round_down(((const struct query *)arguments)->offset, BLOCK_BYTES);
    int err;

    for (uint64_t stripe = start / raid->stripe_bytes; !(err = next_disputed_stripe(node, &stripe));
         stripe++) {
        struct span span = span_of_stripe(node, stripe, NULL);

        for (uint64_t position = 0; position < span.end; position += BLOCK_BYTES)
            if (stripe * raid->stripe_bytes + position >= start &&
                !print_block(node, job, &span, position))
                return 0;
    }
    return err == -ENOENT ? 0 : err;
}

static int carry_out(struct viola_node *node, struct viola_job *job, struct choice *choice)
{
    const struct raid *raid = viola_state(node);
    uint64_t stripe = choice->start / raid->stripe_bytes;
    int err;

    while (!(err = next_disputed_stripe(node, &stripe)) &&
           stripe * raid->stripe_bytes < choice->end) {
        struct span span = span_of_stripe(node, stripe++, NULL);

        if ((err = visit_span_with(&span, &(struct repair){REPAIR_DAMAGE, .choice = choice})))
            return err;
        if (viola_job_must_stop(job))
            return -ECANCELED;
    }
    return err && err != -ENOENT ? err : viola_sync(node);
}

static int distrust_member(struct viola_node *node, struct viola_job *job, const void *arguments)
{
    const struct query *query = arguments;
    int slot = viola_find_member(node, query->member);

    if (slot < 0)
        return slot;

    uint64_t room = UINT64_MAX - query->offset;
    struct choice choice = {viola_bit((size_t)slot), query->offset,
                            query->offset +
                                (query->length ? viola_min(query->length, room) : room)};
    int err = carry_out(node, job, &choice);
    if (err || !choice.unsolvable)
        return err;
    return viola_fail(node, ENODATA,
                      "%" PRIu64 " disputed blocks cannot be had without '%s'; write them again "
                      "from a backup, or take them as they are: violactl trust %s",
                      choice.unsolvable, query->member, viola_name(node));
}

static int trust_all(struct viola_node *node, struct viola_job *job, const void *unused)
{
    const struct raid *raid = viola_state(node);
    uint64_t stripes = viola_divide_up(raid->member_bytes, raid->depth);
    int err = viola_set_unverified(node, 0, stripes * raid->stripe_bytes, false);

    return err ? err : carry_out(node, job, &(struct choice){.end = UINT64_MAX});
}

#define MEMBER_ARGUMENT VIOLA_TEXT(struct query, member, "its name", .flags = VIOLA_REQUIRED)

const struct viola_verb raid_verbs[] = {
    {"scrub", "checks and repairs every stripe in the background", start_scrub,
     .flags = VIOLA_WRITES | VIOLA_HARMLESS},
    {"fail", "drops a member until it is accepted again", fail_member,
     VIOLA_PARAMS(MEMBER_ARGUMENT), sizeof(struct query), .flags = VIOLA_TAKES_FORCE},
    {"disputes", "prints the blocks about which the members disagree", print_disputes,
     VIOLA_PARAMS(VIOLA_SIZE(struct query, offset, "where to start")), sizeof(struct query),
     VIOLA_PARAMS(VIOLA_SIZE(struct query, offset, "of the block"),
                  VIOLA_TEXT(struct query, member, "that has a version of it")),
     VIOLA_HARMLESS},
    {"distrust", "rewrites a member's disputed blocks from the others", distrust_member,
     VIOLA_PARAMS(MEMBER_ARGUMENT, VIOLA_SIZE(struct query, offset, "the first byte"),
                  VIOLA_SIZE(struct query, length, "the bytes; by default all", .minimum = 1)),
     sizeof(struct query), .flags = VIOLA_WRITES},
    VIOLA_UNVERIFIED_VERB,
    {"trust", "takes the unverified blocks as they are", trust_all, .flags = VIOLA_WRITES},
    {0},
};
