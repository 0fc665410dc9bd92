/* fuse.c: a disk that loses power at its Nth write or flush, and keeps only part of its cache. */
#include <signal.h>
#include <stdlib.h>

#include <viola/layer.h>

#define MOST_WRITES 64
#define SECTOR 512

struct fuse {
    uint64_t after;
    struct viola_request undo[MOST_WRITES]; /* what the unflushed writes have replaced */
    size_t count;
};

static void blow(struct viola_node *node)
{
    struct fuse *fuse = viola_state(node);

    while (fuse->count--) {
        const struct viola_request *undo = &fuse->undo[fuse->count];

        for (uint64_t at = 0; at < undo->length; at += SECTOR)
            if (viola_random() % 2)
                viola_write(viola_child(node, 0), (char *)undo->data + at, SECTOR,
                            undo->offset + at, 0);
    }
    raise(SIGKILL);
}

static int fuse_io(struct viola_node *node, const struct viola_request *request)
{
    struct fuse *fuse = viola_state(node);
    struct viola_child *child = viola_child(node, 0);

    if (request->op != VIOLA_WRITE && request->op != VIOLA_FLUSH)
        return viola_submit(child, request);
    if (fuse->after && --fuse->after == 0)
        blow(node);
    while (request->op == VIOLA_FLUSH && fuse->count)
        free(fuse->undo[--fuse->count].data);
    if (request->op == VIOLA_WRITE && fuse->after && fuse->count < MOST_WRITES) {
        struct viola_request *undo = &fuse->undo[fuse->count++];

        *undo = (struct viola_request){VIOLA_READ, 0, request->offset, request->length,
                                       malloc(request->length)};
        viola_submit(child, undo);
    }
    return viola_submit(child, request);
}

VIOLA_LAYER(.name = "fuse", .children = {1, 1}, .flags = VIOLA_TRANSPARENT,
            .state_size = sizeof(struct fuse),
            .params = VIOLA_PARAMS(VIOLA_NUMBER(struct fuse, after, "zero for never",
                                                .flags = VIOLA_LIVE)),
            .io = fuse_io);
