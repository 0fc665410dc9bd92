/* fault.c: makes a child look sick, for drills. It never changes what the child holds. */
#include <viola/layer.h>

#define MOST_INJECTED 16
#define KINDS "none|error|read-error|write-error|flush-error|delay|flip|loss"

enum kind {
    NONE,
    ERROR,
    READ_ERROR,
    WRITE_ERROR,
    FLUSH_ERROR,
    DELAY,
    FLIP,
    LOSS,
};

struct symptom {
    unsigned kind;
    uint64_t offset, length, rate, delay;
};

struct fault {
    struct symptom configured; /* first, so that the keys can name its members */
    struct symptom injected[MOST_INJECTED];
    uint64_t injected_count, hits;
};

static const char *complaint_about(const struct symptom *symptom)
{
    return symptom->kind == DELAY && !symptom->delay ? "a delay needs its time, as in delay=5ms"
                                                     : NULL;
}

static int fault_check(struct viola_node *node)
{
    const char *complaint = complaint_about(&((struct fault *)viola_state(node))->configured);

    return complaint ? viola_fail(node, EINVAL, "%s", complaint) : 0;
}

/* A flush has no range, so only a symptom without one, or one that is about flushes, hits it. */
static bool touches(const struct symptom *symptom, const struct viola_request *request)
{
    if (request->op == VIOLA_FLUSH)
        return symptom->kind == FLUSH_ERROR || (!symptom->offset && !symptom->length);
    return request->offset + request->length > symptom->offset &&
           (!symptom->length || request->offset < symptom->offset + symptom->length);
}

static int error_for(enum kind kind, enum viola_op op)
{
    bool changes = op == VIOLA_WRITE || op == VIOLA_ZERO || op == VIOLA_TRIM;

    if (kind == LOSS)
        return VIOLA_GONE;
    return kind == ERROR || (kind == READ_ERROR && op == VIOLA_READ) ||
                   (kind == WRITE_ERROR && changes) || (kind == FLUSH_ERROR && op == VIOLA_FLUSH)
               ? -EIO
               : 0;
}

/* One bit in each sector, always the same, so that a repeated read agrees. */
static void flip_bits(const struct symptom *symptom, const struct viola_request *request)
{
    uint64_t end = request->offset + request->length;

    if (symptom->length && symptom->offset + symptom->length < end)
        end = symptom->offset + symptom->length;
    for (uint64_t at = request->offset > symptom->offset ? request->offset : symptom->offset;
         at < end; at++)
        if (at % 512 == 0 || at == symptom->offset)
            ((uint8_t *)request->data)[at - request->offset] ^= 1;
}

static int fault_io(struct viola_node *node, const struct viola_request *request)
{
    struct fault *fault = viola_state(node);
    struct symptom flip = {NONE};
    uint64_t delay = 0;
    int err = 0;

    for (size_t i = 0; i <= fault->injected_count; i++) {
        const struct symptom *symptom = i ? &fault->injected[i - 1] : &fault->configured;
        int own_err = error_for(symptom->kind, request->op);
        bool flips = symptom->kind == FLIP && request->op == VIOLA_READ;

        if (!(own_err || flips || symptom->delay) || !touches(symptom, request) ||
            (symptom->rate < 100 && viola_random() % 100 >= symptom->rate))
            continue;
        fault->hits++;
        delay += symptom->delay;
        err = err ? err : own_err;
        flip = flips ? *symptom : flip;
    }
    if (delay)
        viola_sleep(delay);
    if (!err)
        err = viola_submit(viola_child(node, 0), request);
    if (!err && flip.kind == FLIP)
        flip_bits(&flip, request);
    return err;
}

static int inject(struct viola_node *node, struct viola_job *job, const void *arguments)
{
    struct fault *fault = viola_state(node);
    const struct symptom *symptom = arguments;

    if (complaint_about(symptom))
        return viola_fail(node, EINVAL, "%s", complaint_about(symptom));
    if (symptom->offset >= viola_size(viola_child(node, 0)))
        return viola_fail(node, EINVAL, "the offset lies past its end");
    if (fault->injected_count == MOST_INJECTED)
        return viola_fail(node, ENOSPC, "it has %d faults already; clear them", MOST_INJECTED);
    fault->injected[fault->injected_count++] = *symptom;
    return 0;
}

static int clear(struct viola_node *node, struct viola_job *job, const void *unused)
{
    ((struct fault *)viola_state(node))->injected_count = 0;
    return 0;
}

#define SYMPTOM_KEYS(kind_flags, kind_fallback)                                                    \
    VIOLA_PARAMS(                                                                                  \
        VIOLA_CHOICE(struct symptom, kind, "what goes wrong", .choices = KINDS,                    \
                     .fallback = (kind_fallback), .flags = (kind_flags)),                          \
        VIOLA_SIZE(struct symptom, offset, "the first byte that is hit", .flags = VIOLA_LIVE),     \
        VIOLA_SIZE(struct symptom, length, "the bytes that are hit; without it, the rest",         \
                   .flags = VIOLA_LIVE, .minimum = 1),                                             \
        VIOLA_NUMBER(struct symptom, rate, "the percentage of requests that are hit",              \
                     .fallback = "100", .flags = VIOLA_LIVE, .maximum = 100),                      \
        VIOLA_DURATION(struct symptom, delay, "how long each of them waits", .flags = VIOLA_LIVE,  \
                       .maximum = 3600 * VIOLA_SECOND))

VIOLA_LAYER(.name = "fault", .summary = "injects errors, delay, flipped bits or loss",
            .children = {1, 1}, .flags = VIOLA_TRANSPARENT | VIOLA_HANDLES_FUA,
            .state_size = sizeof(struct fault), .params = SYMPTOM_KEYS(VIOLA_LIVE, "none"),
            .status = VIOLA_PARAMS(VIOLA_NUMBER(struct fault, injected_count,
                                                "faults that are injected", .key = "injected"),
                                   VIOLA_NUMBER(struct fault, hits, "requests that were hit")),
            .verbs = VIOLA_VERBS({"inject", "adds a fault, until `clear` or a restart", inject,
                                  SYMPTOM_KEYS(VIOLA_REQUIRED, NULL), sizeof(struct symptom)},
                                 {"clear", "removes the injected faults", clear}),
            .check = fault_check, .io = fault_io);
