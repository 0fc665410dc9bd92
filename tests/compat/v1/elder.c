/* elder.c: a layer as it was written for version 1. It must never change.
 *
 * It publishes one thin volume, whose blocks it stores XORed with a byte. */
#include <string.h>

#include <viola/layer.h>

#define BLOCK UINT64_C(4096)
#define MAP 0

struct elder {
    uint64_t mask, size, pause;
    unsigned mood;
    bool is_loud;
    const char *motto, *folder;
    struct viola_list tags;

    uint64_t counted;
    double fullness;
    struct viola_event counted_more;
};

struct volume {
    struct viola_node *owner;
};

static void elder_schema(struct viola_node *node, struct viola_schema *schema)
{
    schema->version = 1;
    schema->flags = VIOLA_ALLOCATES;
    schema->tables[MAP] = (struct viola_table){1, sizeof(uint64_t)};
}

static void scramble(const struct elder *elder, uint8_t *to, const uint8_t *from)
{
    for (size_t i = 0; i < BLOCK; i++)
        to[i] = from[i] ^ (uint8_t)elder->mask;
}

static int read_block(struct viola_node *node, const struct viola_request *request)
{
    uint64_t place;
    int err = viola_get(node, MAP, &request->offset, &place);

    if (err) {
        memset(request->data, 0, BLOCK);
        return err == -ENOENT ? 0 : err;
    }
    err = viola_forward(viola_member(node, 0), request, place);
    scramble(viola_state(node), request->data, request->data);
    return err;
}

static int write_block(struct viola_node *node, const struct viola_request *request)
{
    struct viola_transaction transaction;
    struct viola_allocation new;
    uint64_t old;
    int err = viola_get(node, MAP, &request->offset, &old);

    viola_begin(node, &transaction);
    if (!err)
        viola_free(&transaction, 0, old, BLOCK);
    if ((err && err != -ENOENT) || (err = viola_allocate(node, &new, 0, BLOCK, 0)))
        return err;

    void *data = viola_buffer_get(node, BLOCK);
    scramble(viola_state(node), data, request->data);
    err = viola_submit(viola_member(node, 0),
                       &(struct viola_request){VIOLA_WRITE, 0, new.offset, BLOCK, data});
    viola_buffer_put(data);
    viola_keep(&transaction, &new);
    viola_put(&transaction, MAP, &request->offset, &new.offset);
    err = err ? err : viola_commit(&transaction, 0);
    viola_allocation_end(node, &new);
    return err;
}

static int transfer(struct viola_node *volume, const struct viola_request *request)
{
    struct viola_node *node = ((struct volume *)viola_state(volume))->owner;
    struct viola_lock lock;

    viola_lock(node, &lock, request->offset, BLOCK, VIOLA_EXCLUSIVE);
    int err = request->op == VIOLA_READ ? read_block(node, request) : write_block(node, request);
    viola_unlock(node, &lock);
    return err;
}

static int elder_open(struct viola_node *node)
{
    const struct elder *elder = viola_state(node);
    struct viola_node *volume;
    int err = viola_reserve(node, BLOCK);

    if (!err)
        err = viola_publish(node, &(struct viola_publication){"v", elder->size, 1, BLOCK, BLOCK},
                            &volume);
    if (!err)
        ((struct volume *)viola_state(volume))->owner = node;
    return err;
}

static int count_blocks(struct viola_node *node, struct viola_job *job)
{
    struct elder *elder = viola_state(node);
    uint64_t count = 0, place;

    for (uint64_t key = 0; viola_job_progress(job, key, elder->size) &&
                           viola_seek(node, MAP, &key, NULL, &place) == 0;
         key++)
        count++;
    elder->counted = count;
    elder->fullness = (double)(count * BLOCK) / (double)elder->size;
    viola_wake(&elder->counted_more);
    return 0;
}

struct tally {
    uint64_t blocks;
};

static int run_count(struct viola_node *node, struct viola_job *job, const void *arguments)
{
    struct elder *elder = viola_state(node);
    int err = viola_job_start(node, "count", count_blocks);

    viola_wait(&elder->counted_more, viola_now() + elder->pause);
    viola_job_print(job,
                    &(struct tally){elder->counted + ((const struct tally *)arguments)->blocks});
    return err;
}

#define FIELDS                                                                                     \
    VIOLA_NUMBER(struct elder, mask, "", .fallback = "90", .maximum = 255),                        \
        VIOLA_SIZE(struct elder, size, "", .flags = VIOLA_REQUIRED),                               \
        VIOLA_DURATION(struct elder, pause, "", .fallback = "30s", .flags = VIOLA_LIVE),           \
        VIOLA_CHOICE(struct elder, mood, "", .choices = "calm|cross"),                             \
        VIOLA_BOOL(struct elder, is_loud, "", .key = "loud"), VIOLA_TEXT(struct elder, motto, ""), \
        VIOLA_LIST(struct elder, tags, "")

static const struct viola_layer volume_layer = {
    .state_size = sizeof(struct volume), .read = transfer, .write = transfer};

VIOLA_LAYER(.name = "elder", .children = {1, 1}, .state_size = sizeof(struct elder),
            .params = VIOLA_PARAMS(FIELDS,
                                   VIOLA_PATH(struct elder, folder, "", .flags = VIOLA_KEEPS_DATA)),
            .status = VIOLA_PARAMS(FIELDS, VIOLA_RATIO(struct elder, fullness, "")),
            .verbs = VIOLA_VERBS({"count", "", run_count,
                                  VIOLA_PARAMS(VIOLA_NUMBER(struct tally, blocks, "")),
                                  sizeof(struct tally),
                                  VIOLA_PARAMS(VIOLA_NUMBER(struct tally, blocks, "")),
                                  VIOLA_HARMLESS}),
            .volume = &volume_layer, .schema = elder_schema, .open = elder_open);
