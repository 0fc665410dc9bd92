/* touchy.c: layers that make a fault worse than it is, or claim one, for the simulator to catch. */
#include <string.h>

#include <viola/layer.h>

#define BLOCK UINT64_C(4096)
#define MOST_BLOCKS 4096
#define SURROUNDING_BLOCKS 8

enum mistake {
    NO_MISTAKE,
    GIVES_UP,
    STAYS_FAILED,
    SPREADS_FAILURE,
    SYMPATHISES,
    CLAIMS_FULL,
    TRUSTS_AFTER_CRASH,
    HIDES_READ_ONLY,
};

struct touchy {
    unsigned mistake;
    bool has_given_up, has_failed_read, has_lost_cache, has_crashed;
    bool has_failed_write[MOST_BLOCKS];
    struct viola_request held;
    char held_data[256 * VIOLA_KIB];
};

/* In any node of this plugin. */
static bool has_any_lost_cache;

/* A note stands in state-dir while the node is open. */
static int touchy_open(struct viola_node *node)
{
    struct touchy *touchy = viola_state(node);
    char is_open = 1;

    if (touchy->mistake != TRUSTS_AFTER_CRASH)
        return 0;
    touchy->has_crashed = viola_load_note(node, &(char){0}, 1) == 0;
    return viola_save_note(node, &is_open, 1);
}

static void touchy_close(struct viola_node *node)
{
    if (((const struct touchy *)viola_state(node))->mistake == TRUSTS_AFTER_CRASH)
        viola_save_note(node, NULL, 0);
}

static bool has_failed_within(const struct touchy *touchy, const struct viola_request *request,
                              uint64_t margin)
{
    uint64_t first = request->offset / BLOCK;
    uint64_t end = viola_divide_up(request->offset + request->length, BLOCK) + margin;

    for (uint64_t block = first - viola_min(first, margin); block < end; block++)
        if (touchy->has_failed_write[block % MOST_BLOCKS])
            return true;
    return false;
}

static bool is_beside_failure(const struct touchy *touchy, const struct viola_request *request)
{
    return has_failed_within(touchy, request, SURROUNDING_BLOCKS) &&
           !has_failed_within(touchy, request, 0);
}

/* What it answers without asking its child, or 1. */
static int presume(struct viola_node *node, const struct viola_request *request)
{
    struct touchy *touchy = viola_state(node);
    bool is_rare = request->op == VIOLA_WRITE && viola_random() % 100 == 0;

    switch (touchy->mistake) {
    case GIVES_UP:
        touchy->has_given_up |= is_rare;
        if (touchy->has_given_up)
            viola_abandon_store(node);
        return touchy->has_given_up ? -EIO : 1;
    case STAYS_FAILED:
        return touchy->has_failed_read && request->op == VIOLA_READ ? -EIO : 1;
    case SPREADS_FAILURE:
        return request->op == VIOLA_READ && is_beside_failure(touchy, request) ? -EIO : 1;
    case CLAIMS_FULL:
        return is_rare ? -ENOSPC : 1;
    default:
        return 1;
    }
}

/* Once another node has lost its cache, this one keeps its last write in memory until the
 * next request. So it loses only what a power cut may, but to the death of the daemon. */
static int sympathise(struct viola_node *node, const struct viola_request *request)
{
    struct touchy *touchy = viola_state(node);
    struct viola_lock lock;

    viola_lock(node, &lock, 0, 1, VIOLA_EXCLUSIVE);
    int err = touchy->held.length ? viola_submit(viola_child(node, 0), &touchy->held) : 0;
    touchy->held.length = err ? touchy->held.length : 0;
    if (!err && has_any_lost_cache && !touchy->has_lost_cache && request->op == VIOLA_WRITE &&
        request->length <= sizeof(touchy->held_data)) {
        touchy->held = *request;
        touchy->held.data = memcpy(touchy->held_data, request->data, request->length);
    } else if (!err) {
        err = viola_submit(viola_child(node, 0), request);
    }
    viola_unlock(node, &lock);
    return err;
}

static int touchy_io(struct viola_node *node, const struct viola_request *request)
{
    struct touchy *touchy = viola_state(node);
    int err = presume(node, request);

    if (err <= 0)
        return err;
    err = touchy->mistake == SYMPATHISES ? sympathise(node, request)
                                         : viola_submit(viola_child(node, 0), request);
    touchy->has_failed_read |= err && request->op == VIOLA_READ;
    touchy->has_lost_cache |= err == VIOLA_GONE || (err && request->op == VIOLA_FLUSH);
    has_any_lost_cache |= touchy->has_lost_cache;
    for (uint64_t block = request->offset / BLOCK;
         err && request->op == VIOLA_WRITE && block * BLOCK < request->offset + request->length;
         block++)
        touchy->has_failed_write[block % MOST_BLOCKS] = true;
    if (err == VIOLA_CORRUPT && touchy->has_crashed && request->op == VIOLA_READ)
        return 0;
    return err == -EROFS && touchy->mistake == HIDES_READ_ONLY ? 0 : err;
}

VIOLA_LAYER(.name = "touchy", .children = {1, 1}, .flags = VIOLA_SHARES_STATE,
            .state_size = sizeof(struct touchy),
            .params = VIOLA_PARAMS(VIOLA_CHOICE(
                struct touchy, mistake, "",
                .choices = "none|gives-up|stays-failed|spreads-failure|sympathises|claims-full|"
                           "trusts-after-crash|hides-read-only")),
            .open = touchy_open, .close = touchy_close, .io = touchy_io);
