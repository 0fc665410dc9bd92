/* concat.c: children end to end. The engine makes sure that only the last one grows. */
#include <viola/layer.h>

struct concat {
    uint64_t ends[VIOLA_MANY];
};

static int concat_open(struct viola_node *node)
{
    struct concat *concat = viola_state(node);
    uint64_t end = 0;

    for (size_t i = 0; i < viola_child_count(node); i++) {
        end += viola_size(viola_child(node, i));
        if (end > INT64_MAX)
            return viola_fail(node, EFBIG, "its children add up to more than 8 EiB");
        concat->ends[i] = end;
    }
    viola_set_size(node, end);
    return 0;
}

static int concat_io(struct viola_node *node, const struct viola_request *request)
{
    const struct concat *concat = viola_state(node);
    size_t index = 0;

    for (uint64_t done = 0; done < request->length;) {
        uint64_t offset = request->offset + done;

        while (offset >= concat->ends[index])
            index++;

        uint64_t start = index ? concat->ends[index - 1] : 0;
        uint64_t length = viola_min(request->length - done, concat->ends[index] - offset);
        struct viola_request part = *request;

        /* A refused fast zero must leave the data untouched, so only the first part may refuse. */
        if (done)
            part.flags &= ~(uint32_t)VIOLA_FAST_ZERO;
        int err = viola_forward_part(viola_child(node, index), &part, done, length, offset - start);
        if (err)
            return err;
        done += length;
    }
    return 0;
}

VIOLA_LAYER(.name = "concat", .summary = "joins its children end to end",
            .children = {1, VIOLA_MANY}, .flags = VIOLA_END_TO_END | VIOLA_HANDLES_FUA,
            .state_size = sizeof(struct concat), .open = concat_open, .update = concat_open,
            .io = concat_io, .flush = viola_flush_children);
