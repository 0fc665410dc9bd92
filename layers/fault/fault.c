/* fault.c: injects errors, delays and corruption, for drills. The child's data is never changed. */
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

struct rule {
    unsigned kind;
    uint64_t offset, length, rate, delay;
};

struct fault {
    struct rule configured; /* first, so that the keys can name its members */
    struct rule injected[MOST_INJECTED];
    uint64_t injected_count, hits;
};

static const char *problem_with(const struct rule *rule)
{
    return rule->kind == DELAY && !rule->delay ? "a delay needs its time, as in delay=5ms" : NULL;
}

static int fault_check(struct viola_node *node)
{
    const char *problem = problem_with(&((struct fault *)viola_state(node))->configured);

    return problem ? viola_fail(node, EINVAL, "%s", problem) : 0;
}

/* A flush has no range, so it is hit only by flush errors and by faults without a range. */
static bool touches(const struct rule *rule, const struct viola_request *request)
{
    if (request->op == VIOLA_FLUSH)
        return rule->kind == FLUSH_ERROR || (!rule->offset && !rule->length);
    return request->offset + request->length > rule->offset &&
           (!rule->length || request->offset < rule->offset + rule->length);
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

/* Flips the same bit of each sector every time, so that repeated reads agree. */
static void flip_bits(const struct rule *rule, const struct viola_request *request)
{
    uint64_t end = request->offset + request->length;

    if (rule->length && rule->offset + rule->length < end)
        end = rule->offset + rule->length;
    for (uint64_t at = viola_max(request->offset, rule->offset); at < end; at++)
        if (at % 512 == 0 || at == rule->offset)
            ((uint8_t *)request->data)[at - request->offset] ^= 1;
}

static int fault_io(struct viola_node *node, const struct viola_request *request)
{
    struct fault *fault = viola_state(node);
    struct rule flip = {NONE};
    uint64_t delay = 0;
    int err = 0;

    for (size_t i = 0; i <= fault->injected_count; i++) {
        const struct rule *rule = i ? &fault->injected[i - 1] : &fault->configured;
        int own_err = error_for(rule->kind, request->op);
        bool flips = rule->kind == FLIP && request->op == VIOLA_READ;

        if (!(own_err || flips || rule->delay) || !touches(rule, request) ||
            (rule->rate < 100 && viola_random() % 100 >= rule->rate))
            continue;
        fault->hits++;
        delay += rule->delay;
        err = err ? err : own_err;
        flip = flips ? *rule : flip;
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
    const struct rule *rule = arguments;

    if (problem_with(rule))
        return viola_fail(node, EINVAL, "%s", problem_with(rule));
    if (rule->offset >= viola_size(viola_child(node, 0)))
        return viola_fail(node, EINVAL, "the offset lies past its end");
    if (fault->injected_count == MOST_INJECTED)
        return viola_fail(node, ENOSPC, "it has %d faults already; clear them", MOST_INJECTED);
    fault->injected[fault->injected_count++] = *rule;
    return 0;
}

static int clear(struct viola_node *node, struct viola_job *job, const void *unused)
{
    ((struct fault *)viola_state(node))->injected_count = 0;
    return 0;
}

#define RULE_KEYS(kind_flags, kind_fallback)                                                       \
    VIOLA_PARAMS(                                                                                  \
        VIOLA_CHOICE(struct rule, kind, "what goes wrong", .choices = KINDS,                       \
                     .fallback = (kind_fallback), .flags = (kind_flags)),                          \
        VIOLA_SIZE(struct rule, offset, "the first byte that is hit", .flags = VIOLA_LIVE),        \
        VIOLA_SIZE(struct rule, length, "the bytes that are hit; without it, the rest",            \
                   .flags = VIOLA_LIVE, .minimum = 1),                                             \
        VIOLA_NUMBER(struct rule, rate, "the percentage of requests that are hit",                 \
                     .fallback = "100", .flags = VIOLA_LIVE, .maximum = 100),                      \
        VIOLA_DURATION(struct rule, delay, "how long each of them waits", .flags = VIOLA_LIVE,     \
                       .maximum = 3600 * VIOLA_SECOND))

VIOLA_LAYER(.name = "fault", .summary = "injects errors, delay, flipped bits or loss",
            .children = {1, 1},
            .flags = VIOLA_TRANSPARENT | VIOLA_HANDLES_FUA | VIOLA_WRITES_THROUGH,
            .state_size = sizeof(struct fault), .params = RULE_KEYS(VIOLA_LIVE, "none"),
            .status = VIOLA_PARAMS(VIOLA_NUMBER(struct fault, injected_count,
                                                "faults that are injected", .key = "injected"),
                                   VIOLA_NUMBER(struct fault, hits, "requests that were hit")),
            .verbs = VIOLA_VERBS({"inject", "adds a fault, until `clear` or a restart", inject,
                                  RULE_KEYS(VIOLA_REQUIRED, NULL), sizeof(struct rule)},
                                 {"clear", "removes the injected faults", clear}),
            .check = fault_check, .io = fault_io);
