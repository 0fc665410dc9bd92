/* overdrawn.c: a RAM disk that, while a file exists, drops its writes and says so only in a flush.
 */
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include <viola/layer.h>

#define SIZE (8 * VIOLA_MIB)

struct overdrawn {
    const char *file;
    char *bytes;
};

static int overdrawn_open(struct viola_node *node)
{
    struct overdrawn *disk = viola_state(node);

    viola_set_size(node, SIZE);
    disk->bytes = calloc(SIZE, 1);
    return disk->bytes ? 0 : -ENOMEM;
}

static void overdrawn_close(struct viola_node *node)
{
    free(((struct overdrawn *)viola_state(node))->bytes);
}

static int overdrawn_read(struct viola_node *node, const struct viola_request *request)
{
    const struct overdrawn *disk = viola_state(node);

    memcpy(request->data, disk->bytes + request->offset, request->length);
    return 0;
}

static int overdrawn_write(struct viola_node *node, const struct viola_request *request)
{
    const struct overdrawn *disk = viola_state(node);

    if (access(disk->file, F_OK) != 0)
        memcpy(disk->bytes + request->offset, request->data, request->length);
    return 0;
}

static int overdrawn_flush(struct viola_node *node, const struct viola_request *request)
{
    const struct overdrawn *disk = viola_state(node);

    return access(disk->file, F_OK) == 0 ? -ENOSPC : 0;
}

VIOLA_LAYER(.name = "overdrawn", .state_size = sizeof(struct overdrawn),
            .params = VIOLA_PARAMS(VIOLA_PATH(struct overdrawn, file, "makes it full",
                                              .flags = VIOLA_REQUIRED)),
            .open = overdrawn_open, .close = overdrawn_close, .read = overdrawn_read,
            .write = overdrawn_write, .flush = overdrawn_flush);
