/*
 * thin.c: a small remapping layer, to test the allocator, deep tables and hardened buffers.
 *
 * Every write goes to a new place. The last block written waits in the hardened buffer.
 */
#include <string.h>

#include <viola/layer.h>

#define BLOCK UINT64_C(4096)
#define MAP 0

/* Padded, so that a few hundred blocks make a table of several levels. */
struct mapping {
    uint64_t slot, offset;
    char padding[VIOLA_MAX_VALUE - 16];
};

struct held {
    char data[2][BLOCK];
    uint64_t tag; /* zero, or the block's number plus one, times two, plus its half of `data` */
};

/* For the simulator to catch. */
enum mistake {
    NO_MISTAKE,
    LEAKS,
    CANNOT_TRIM_WHEN_FULL,
};

struct thin {
    uint64_t size;
    uint64_t used;
    unsigned mistake;
};

static void thin_schema(struct viola_node *node, struct viola_schema *schema)
{
    schema->flags = VIOLA_ALLOCATES;
    schema->hardened_size = sizeof(struct held);
    schema->tables[MAP] = (struct viola_table){2, sizeof(struct mapping)};
}

static void count_used(struct viola_node *node)
{
    struct thin *thin = viola_state(node);

    thin->used = 0;
    for (uint32_t slot = 0; slot < viola_child_count(node); slot++)
        thin->used += viola_used(node, slot);
}

static int thin_open(struct viola_node *node)
{
    viola_set_size(node, ((struct thin *)viola_state(node))->size);
    viola_set_limits(node, BLOCK, BLOCK);
    count_used(node);
    return 0;
}

static bool makes(struct viola_node *node, enum mistake mistake)
{
    return ((const struct thin *)viola_state(node))->mistake == mistake;
}

/* Without data, it unmaps the block. */
static int remap(struct viola_node *node, uint64_t block, const void *data)
{
    const uint64_t key[] = {block / 7, block};
    struct viola_transaction transaction;
    struct viola_allocation place;
    struct mapping mapping;
    int err = viola_get(node, MAP, key, &mapping);

    if (err && err != -ENOENT)
        return err;
    viola_begin(node, &transaction);
    if (!err && !(makes(node, LEAKS) && viola_random() % 100 == 0))
        viola_free(&transaction, (uint32_t)mapping.slot, mapping.offset, BLOCK);
    if (!data) {
        viola_delete(&transaction, MAP, key);
        return err ? 0 : viola_commit(&transaction, 0);
    }

    err = viola_allocate(node, &place, (uint32_t)block, BLOCK, 0);
    if (err)
        return err;
    viola_keep(&transaction, &place);
    viola_put(&transaction, MAP, key, &(struct mapping){place.slot, place.offset});
    err = viola_write(viola_member(node, place.slot), data, BLOCK, place.offset, 0);
    if (!err)
        err = viola_commit(&transaction, 0);
    viola_allocation_end(node, &place);
    return err;
}

static int write_out(struct viola_node *node)
{
    struct held *held = viola_hardened(node, NULL);
    int err = held->tag ? remap(node, held->tag / 2 - 1, held->data[held->tag % 2]) : 0;

    if (!err)
        __atomic_store_n(&held->tag, 0, __ATOMIC_RELEASE);
    return err;
}

static int hold(struct viola_node *node, uint64_t block, const void *data)
{
    struct held *held = viola_hardened(node, NULL);
    uint64_t half = 1 - held->tag % 2;
    /* What is held must find room later. */
    bool has_room = viola_used(node, 0) < viola_size(viola_member(node, 0)) / 2;
    int err = has_room && held->tag / 2 == block + 1 ? 0 : write_out(node);

    if (err || !has_room)
        return err ? err : remap(node, block, data);
    memcpy(held->data[half], data, BLOCK);
    __atomic_store_n(&held->tag, (block + 1) * 2 + half, __ATOMIC_RELEASE);
    return 0;
}

static int read_block(struct viola_node *node, uint64_t block, void *data)
{
    const struct held *held = viola_hardened(node, NULL);
    struct mapping mapping;

    if (held->tag / 2 == block + 1) {
        memcpy(data, held->data[held->tag % 2], BLOCK);
        return 0;
    }

    int err = viola_get(node, MAP, (const uint64_t[]){block / 7, block}, &mapping);
    if (err == -ENOENT)
        memset(data, 0, BLOCK);
    if (err)
        return err == -ENOENT ? 0 : err;
    return viola_read(viola_member(node, mapping.slot), data, BLOCK, mapping.offset);
}

static int unmap(struct viola_node *node, uint64_t first, uint64_t end)
{
    uint64_t key[] = {first / 7, first};
    struct mapping mapping;
    int err = write_out(node);

    while (!err && !(err = viola_seek(node, MAP, key, NULL, &mapping)) && key[1] < end)
        err = remap(node, key[1], NULL);
    return err == -ENOENT ? 0 : err;
}

/* Only every sixteenth block is held, and the others are written side by side. */
static int thin_io(struct viola_node *node, const struct viola_request *request)
{
    uint64_t block = request->offset / BLOCK;
    bool is_alone = request->op > VIOLA_WRITE || block % 16 == 0;
    struct viola_lock lock;
    int err = 0;

    if (request->op > VIOLA_FLUSH)
        return 0;
    if (request->op == VIOLA_TRIM && makes(node, CANNOT_TRIM_WHEN_FULL) &&
        viola_used(node, 0) > viola_size(viola_member(node, 0)) / 8)
        return -ENOSPC;
    viola_lock(node, &lock, is_alone ? 0 : block, is_alone ? UINT64_MAX : 1, VIOLA_EXCLUSIVE);
    if (request->op == VIOLA_READ)
        err = read_block(node, block, request->data);
    else if (request->op == VIOLA_WRITE)
        err = (is_alone ? hold : remap)(node, block, request->data);
    else
        err = unmap(node, block, block + request->length / BLOCK);
    viola_unlock(node, &lock);
    count_used(node);
    return err;
}

VIOLA_LAYER(.name = "thin", .children = {1, 8}, .state_size = sizeof(struct thin),
            .params = VIOLA_PARAMS(VIOLA_SIZE(struct thin, size, "", .flags = VIOLA_REQUIRED),
                                   VIOLA_CHOICE(struct thin, mistake, "",
                                                .choices = "none|leaks|cannot-trim-when-full",
                                                .fallback = "none", .flags = VIOLA_ADDED_LATER)),
            .status = VIOLA_PARAMS(VIOLA_SIZE(struct thin, used, "")), .schema = thin_schema,
            .open = thin_open, .io = thin_io);
