/*
 * sparse.c: an example of the allocator. The node can be larger than its child, because a block
 * gets space only when it is first written, and gives the space back when it is trimmed.
 *
 * To try it, run `violactl new-layer sparse`, copy this folder's files over the new ones, and run
 * `make test`.
 */
#include <string.h>
#include <viola/layer.h>

#define BLOCK UINT64_C(4096)
#define MAP 0  /* a table from a block's number to its offset on the child */
#define SLOT 0 /* the only child */

struct sparse {
    uint64_t size;
    uint64_t allocations;
};

static void sparse_schema(struct viola_node *node, struct viola_schema *schema)
{
    schema->flags = VIOLA_ALLOCATES;
    schema->tables[MAP] = (struct viola_table){.key_words = 1, .value_size = sizeof(uint64_t)};
}

static int sparse_open(struct viola_node *node)
{
    const struct sparse *sparse = viola_state(node);

    viola_set_size(node, viola_round_up(sparse->size, BLOCK));
    viola_set_limits(node, BLOCK, BLOCK); /* each read or write is then exactly one block */
    return 0;
}

/* The data is written before the commit, so no crash leaves a row that points at old bytes. */
static int write_new_block(struct viola_node *node, uint64_t block, const void *data)
{
    struct sparse *sparse = viola_state(node);
    struct viola_allocation place;
    struct viola_transaction transaction;
    int err = viola_allocate(node, &place, SLOT, BLOCK, 0);

    if (err)
        return err;
    err = viola_write(viola_member(node, SLOT), data, BLOCK, place.offset, 0);
    if (!err) {
        viola_begin(node, &transaction);
        viola_keep(&transaction, &place);
        viola_put(&transaction, MAP, &block, &place.offset);
        err = viola_commit(&transaction, 0);
    }
    viola_allocation_end(node, &place); /* frees the space unless it was kept */
    sparse->allocations += !err;
    return err;
}

/* The lock keeps a trim from freeing the block meanwhile, and two writes from both allocating. */
static int sparse_transfer(struct viola_node *node, const struct viola_request *request)
{
    uint64_t block = request->offset / BLOCK, offset;
    bool is_write = request->op == VIOLA_WRITE;
    struct viola_lock lock;

    viola_lock(node, &lock, block, 1, is_write ? VIOLA_EXCLUSIVE : VIOLA_SHARED);
    int err = viola_get(node, MAP, &block, &offset);
    if (!err) {
        err = viola_forward(viola_member(node, SLOT), request, offset);
    } else if (err == -ENOENT && is_write) {
        err = write_new_block(node, block, request->data);
    } else if (err == -ENOENT) {
        memset(request->data, 0, BLOCK);
        err = 0;
    }
    viola_unlock(node, &lock);
    return err;
}

/* One transaction deletes the row and frees its space, so a crash cannot leak a block. */
static int sparse_trim(struct viola_node *node, const struct viola_request *request)
{
    uint64_t block = request->offset / BLOCK, count = request->length / BLOCK;
    uint64_t last = block + count - 1, offset;
    struct viola_transaction transaction;
    struct viola_lock lock;
    int err = 0;

    viola_lock(node, &lock, block, count, VIOLA_EXCLUSIVE);
    while (!err && !(err = viola_seek(node, MAP, &block, &last, &offset)) && block <= last) {
        viola_begin(node, &transaction);
        viola_delete(&transaction, MAP, &block);
        viola_free(&transaction, SLOT, offset, BLOCK);
        err = viola_commit(&transaction, 0);
    }
    viola_unlock(node, &lock);
    return err == -ENOENT ? 0 : err;
}

VIOLA_LAYER(.name = "sparse", .summary = "allocates blocks as they are written", .children = {1, 1},
            .state_size = sizeof(struct sparse),
            .params = VIOLA_PARAMS(VIOLA_SIZE(struct sparse, size, "what clients see",
                                              .flags = VIOLA_REQUIRED)),
            .status = VIOLA_PARAMS(VIOLA_NUMBER(struct sparse, allocations, "since it opened")),
            .schema = sparse_schema, .open = sparse_open, .read = sparse_transfer,
            .write = sparse_transfer, .trim = sparse_trim);
