/* careless.c: layers with the mistakes that the simulator must catch. */
#include <stdlib.h>
#include <string.h>

#include <viola/layer.h>

#define SECTOR 512
#define CACHED_SECTORS 1024

enum mistake {
    NO_MISTAKE,
    DROPS_FLUSH,
    ACKNOWLEDGES_EARLY,
    MISPLACES,
    SKIPS_ZERO,
    HANGS,
    ABORTS,
    CACHES_RACILY,
    SKIPS_REPEATS,
};

struct careless {
    unsigned mistake;
    struct viola_request late;
    char late_data[4096];
    struct {
        uint64_t end; /* of the sector that it holds, or zero */
        char data[SECTOR];
    } cached[CACHED_SECTORS];
    char last_written[SECTOR];
};

static int catch_up(struct viola_node *node)
{
    struct careless *careless = viola_state(node);
    int err = careless->late.length ? viola_submit(viola_child(node, 0), &careless->late) : 0;

    careless->late.length = 0;
    return err;
}

/* Right in every way, until the process dies. */
static int write_late(struct viola_node *node, const struct viola_request *request)
{
    struct careless *careless = viola_state(node);
    struct viola_lock lock;

    viola_lock(node, &lock, 0, 1, VIOLA_EXCLUSIVE);
    int err = catch_up(node);
    if (!err && request->op == VIOLA_WRITE && request->length <= sizeof(careless->late_data)) {
        careless->late = *request;
        careless->late.data = memcpy(careless->late_data, request->data, request->length);
    } else if (!err) {
        err = viola_submit(viola_child(node, 0), request);
    }
    viola_unlock(node, &lock);
    return err;
}

/* Right unless a write begins while a read of the same sector is in flight. */
static int cache_racily(struct viola_node *node, const struct viola_request *request)
{
    struct careless *careless = viola_state(node);
    bool is_change = request->op >= VIOLA_WRITE && request->op <= VIOLA_TRIM;

    for (uint64_t at = 0; is_change && at < request->length; at += SECTOR)
        careless->cached[(request->offset + at) / SECTOR % CACHED_SECTORS].end = 0;

    int err = viola_submit(viola_child(node, 0), request);
    for (uint64_t at = 0; !err && request->op == VIOLA_READ && at < request->length; at += SECTOR) {
        uint64_t end = request->offset + at + SECTOR, slot = (end / SECTOR - 1) % CACHED_SECTORS;
        char *data = (char *)request->data + at;

        if (careless->cached[slot].end == end)
            memcpy(data, careless->cached[slot].data, SECTOR);
        memcpy(careless->cached[slot].data, data, SECTOR);
        careless->cached[slot].end = end;
    }
    return err;
}

/* Takes a write that begins like the last one for a repeat of it, wherever it goes. */
static bool seems_repeated(struct careless *careless, const struct viola_request *request)
{
    bool is_same = memcmp(careless->last_written, request->data, SECTOR) == 0;

    memcpy(careless->last_written, request->data, SECTOR);
    return is_same;
}

static int careless_io(struct viola_node *node, const struct viola_request *request)
{
    enum mistake mistake = ((struct careless *)viola_state(node))->mistake;
    bool is_rare = request->op == VIOLA_WRITE && request->offset > 512 && viola_random() % 200 == 0;

    if ((mistake == DROPS_FLUSH && request->op == VIOLA_FLUSH) ||
        (mistake == SKIPS_ZERO && request->op == VIOLA_ZERO))
        return 0;
    if (mistake == ACKNOWLEDGES_EARLY)
        return write_late(node, request);
    if (mistake == CACHES_RACILY)
        return cache_racily(node, request);
    if (mistake == SKIPS_REPEATS && request->op == VIOLA_WRITE &&
        seems_repeated(viola_state(node), request))
        return 0;
    if (mistake == HANGS && is_rare)
        viola_sleep(UINT64_MAX);
    if (mistake == ABORTS && is_rare)
        abort();
    if (mistake == MISPLACES && is_rare)
        viola_forward(viola_child(node, 0), request, request->offset - 512);
    return viola_submit(viola_child(node, 0), request);
}

VIOLA_LAYER(.name = "careless", .children = {1, 1}, .state_size = sizeof(struct careless),
            .params = VIOLA_PARAMS(VIOLA_CHOICE(
                struct careless, mistake, "",
                .choices = "none|drops-flush|acknowledges-early|misplaces|skips-zero|hangs|aborts|"
                           "caches-racily|skips-repeats")),
            .io = careless_io);
