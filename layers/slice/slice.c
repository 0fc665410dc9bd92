/* slice.c: one range or partition of a child. An open slice can grow, but never moves. */
#include <inttypes.h>

#include "partition.h"

#define TO_THE_END UINT64_MAX

struct slice {
    uint64_t offset, size, partition, sector_size;
    uint64_t start;
};

static int slice_check(struct viola_node *node)
{
    const struct slice *slice = viola_state(node);

    if (slice->sector_size & (slice->sector_size - 1))
        return viola_fail(node, EINVAL, "sector-size must be a power of two");
    if (slice->sector_size && !slice->partition)
        return viola_fail(node, EINVAL, "'sector-size' is only for 'partition'");
    if (!slice->partition)
        return viola_claim(node, slice->offset, slice->size ? slice->size : TO_THE_END);
    if (viola_given(node, "offset") || viola_given(node, "size"))
        return viola_fail(node, EINVAL, "give either 'partition', or 'offset' and 'size'");
    return 0;
}

static int locate(struct viola_node *node, struct range *range)
{
    struct slice *slice = viola_state(node);

    *range = (struct range){slice->offset, slice->size ? slice->size : TO_THE_END};
    return slice->partition ? partition_find(node, slice->partition, &slice->sector_size, range)
                            : 0;
}

static int occupy(struct viola_node *node, struct range range)
{
    struct viola_child *child = viola_child(node, 0);
    uint64_t child_size = viola_size(child);
    uint64_t needed = range.offset + (range.length == TO_THE_END ? 1 : range.length);

    if (needed > child_size)
        return viola_fail(node, EINVAL,
                          "it reaches past the end of '%s': it needs %" PRIu64
                          " bytes, and there are %" PRIu64,
                          viola_child_name(child), needed, child_size);
    viola_set_size(node, range.length == TO_THE_END ? child_size - range.offset : range.length);
    return viola_claim(node, range.offset, range.length);
}

static int slice_open(struct viola_node *node)
{
    struct slice *slice = viola_state(node);
    struct range range = {0};
    int err = slice->partition ? viola_reserve(node, PARTITION_BUFFER_BYTES) : 0;

    if (!err)
        err = locate(node, &range);
    slice->start = range.offset;
    return err ? err : occupy(node, range);
}

static int slice_update(struct viola_node *node)
{
    const struct slice *slice = viola_state(node);
    struct range range;
    int err = locate(node, &range);

    if (!err && range.offset != slice->start)
        err = viola_fail(node, EINVAL, "partition %" PRIu64 " has moved while open",
                         slice->partition);
    return err ? err : occupy(node, range);
}

static int slice_io(struct viola_node *node, const struct viola_request *request)
{
    const struct slice *slice = viola_state(node);

    return viola_forward(viola_child(node, 0), request, slice->start + request->offset);
}

VIOLA_LAYER(.name = "slice", .summary = "a range or a partition of its child", .children = {1, 1},
            .flags = VIOLA_SHARES_CHILD | VIOLA_HANDLES_FUA | VIOLA_WRITES_THROUGH,
            .state_size = sizeof(struct slice),
            .params = VIOLA_PARAMS(
                VIOLA_SIZE(struct slice, offset, "the first byte", .fallback = "0"),
                VIOLA_SIZE(struct slice, size, "the length; without it, the rest of the child",
                           .flags = VIOLA_GROWS, .minimum = 1),
                VIOLA_NUMBER(struct slice, partition, "a GPT or MBR partition, in place of a range",
                             .minimum = 1, .maximum = 32768),
                VIOLA_SIZE(struct slice, sector_size,
                           "what an MBR counts in, if it fits several sizes",
                           .flags = VIOLA_KEEPS_DATA, .minimum = 512, .maximum = 4096)),
            .status = VIOLA_PARAMS(VIOLA_SIZE(struct slice, start, "its first byte in the child",
                                              .key = "offset")),
            .check = slice_check, .open = slice_open, .update = slice_update, .io = slice_io);
