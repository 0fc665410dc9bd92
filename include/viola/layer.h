/*
 * viola/layer.h: how a plugin describes its layer, and what it may ask of its node.
 *
 * A plugin includes this header, defines its callbacks, and ends with one VIOLA_LAYER().
 *
 * In all of these headers, unless a comment says otherwise:
 *  - A function is for the layer's callbacks, and not for other threads. It does not wait.
 *  - It only borrows what it is given, until it returns. What it gives is the engine's, and valid
 *    while the node is open; "it lasts" means for good.
 *  - One that returns an int gives zero or a negative errno. One that does I/O can give any error
 *    of a child. "With a reason" means that it has called viola_fail() on the node.
 */
#ifndef VIOLA_LAYER_H
#define VIOLA_LAYER_H

#include <viola/allocator.h>
#include <viola/catalog.h>
#include <viola/file.h>
#include <viola/job.h>
#include <viola/lien.h>
#include <viola/math.h>
#include <viola/member.h>
#include <viola/params.h>
#include <viola/parity.h>
#include <viola/process.h>
#include <viola/remote.h>
#include <viola/request.h>
#include <viola/runtime.h>
#include <viola/secret.h>
#include <viola/section.h>
#include <viola/store.h>
#include <viola/sweep.h>
#include <viola/volume.h>

#define VIOLA_ABI_VERSION 1

/* As the upper end of `children`. */
#define VIOLA_MANY 256

enum viola_layer_flag {
    /* Shows the bytes of its first child unchanged, so it can come and go under a client. With a
     * store, this holds only while that is on another node. See also viola_set_transparent(). */
    VIOLA_TRANSPARENT = 1 << 0,
    /* Honours VIOLA_FUA. Without this, the engine clears the flag and flushes the node after. */
    VIOLA_HANDLES_FUA = 1 << 1,
    /* Uses only the range of its child that it names with viola_claim(). */
    VIOLA_SHARES_CHILD = 1 << 2,
    /* Lays its children end to end: more can be appended, and only the last may grow. */
    VIOLA_END_TO_END = 1 << 3,
    /* Never returns bytes that have rotted in a child, so `viola-sim` lets them rot. */
    VIOLA_VERIFIES = 1 << 4,
    /* Its children see no plaintext, so a node above it should not put any elsewhere. */
    VIOLA_ENCRYPTS = 1 << 5,
    /* Opens even if its second child does not, which then has a size of zero and gives VIOLA_GONE.
     * Twins are parted first. It is opened again when the child is there. */
    VIOLA_MAY_LACK_SECOND = 1 << 6,
    /* A sink across a network; see viola/remote.h. The daemon serves its local hierarchies before
     * it opens this. A flush that gives VIOLA_GONE has lost nothing yet, and may succeed later. */
    VIOLA_REMOTE = 1 << 7,
    /* A sink that can shut a former owner out; see viola_tenure(). */
    VIOLA_FENCES = 1 << 8,
    /* Its children are ways to one disk. It opens with any of them, and a child that is not open
     * has a size of zero. A flush of one covers them all. See viola_rely_on(). */
    VIOLA_PATHS = 1 << 9,
    /* A crash leaves all or none of a write of up to 64 KiB that is aligned to 4 KiB, and
     * `viola-sim` checks that. */
    VIOLA_ATOMIC_WRITES = 1 << 10,
    /* Its nodes share variables, so their callbacks must never run at the same time, even in graphs
     * that are not connected. */
    VIOLA_SHARES_STATE = 1 << 11,
    /* It would give wrong data if anything beneath it were written, so `allow-stale` counts neither
     * on it nor on a node beneath it. */
    VIOLA_REFUSES_STALE = 1 << 12,
};

typedef int viola_handler(struct viola_node *node, const struct viola_request *request);

/* This structure only ever grows at its end. Everything but `name` is optional. */
struct viola_layer {
    uint32_t descriptor_size; /* these four are set by VIOLA_LAYER() */
    uint32_t abi_version;
    uint16_t param_size, verb_size;
    uint32_t flags; /* enum viola_layer_flag */

    const char *name; /* the TYPE of its sections, and the file's name without ".so" */
    const char *summary;
    struct {
        uint32_t minimum, maximum;
    } children;
    size_t state_size;                /* the engine allocates it, zeroed */
    const struct viola_param *params; /* config keys */
    const struct viola_param *status; /* fields of `violactl status` */
    const struct viola_verb *verbs;

    /* Judges the keys when the config is read. There are no children yet, and it must not wait. */
    int (*check)(struct viola_node *node);
    /* Creates what is absent, for `violactl init`. Must be safe to repeat. */
    int (*init)(struct viola_node *node);
    /* Gives the layer a store; see viola/store.h. It has only the keys to go by. */
    void (*schema)(struct viola_node *node, struct viola_schema *schema);
    /* Fills a new store, as part of the one step in which `violactl init` creates it. */
    int (*format)(struct viola_node *node);
    /* The children are open. After a failure `close` is not called, and `open` is tried again
     * later, on fresh state. */
    int (*open)(struct viola_node *node);
    /* Called by every `violactl apply`, children first, while requests run: a live key may have
     * changed, or a child or file grown. Without it, a node that never set its size follows its
     * child, and any other keeps its size. */
    int (*update)(struct viola_node *node);
    /* The graph may have a new shape; see viola_describe_graph(). It must not wait. */
    void (*reshaped)(struct viola_node *node);
    /* No request is in flight, and the node has been flushed. */
    void (*close)(struct viola_node *node);

    /*
     * Requests are within the node's size and limits, and not empty. An operation goes to its own
     * handler, or else to `io`. With neither, the engine emulates it through this layer: zero
     * becomes writes, flush goes to every child, trim and prefetch do nothing, and extents say
     * "data". Those four are also emulated when their handler returns -EOPNOTSUPP. With a store,
     * viola_sync() follows `flush`.
     *
     * A layer that changes or records the bytes must not forward zero, trim or extents blindly, so
     * it should define `read` and `write` rather than `io`.
     */
    viola_handler *io;
    viola_handler *read;
    viola_handler *write;
    viola_handler *zero;
    viola_handler *trim;
    viola_handler *flush;
    viola_handler *prefetch;
    viola_handler *extents;

    /* Whether the data is complete with only the `whole` ones of these `roles`; see viola/member.h.
     * It has only the keys to go by, and must not wait. */
    bool (*suffices)(struct viola_node *node, uint64_t roles, uint64_t whole);
    /* A member of the open node has gone out, come in, become whole or left. It must not wait. */
    void (*members_changed)(struct viola_node *node);

    /* `violactl apply` is about to take the node out. It is called while requests still run, and
     * again once they are held. A failure refuses the change. If the node stays after all, `update`
     * is called. */
    int (*leave)(struct viola_node *node);

    /* The layer of the nodes that it publishes; see viola/volume.h. It needs no handlers then. */
    const struct viola_layer *volume;

    /* The names of the moments since which it can tell what has changed, and NULL past the last.
     * NBD clients see them as `qemu:dirty-bitmap:NAME`. It must not wait. */
    const char *(*mark)(struct viola_node *node, size_t index);
    /* As `extents`, with VIOLA_EXTENT_CHANGED, at any byte. -ENOENT if the mark is gone. */
    int (*changes)(struct viola_node *node, const struct viola_request *request, const char *mark);

    /* For a VIOLA_FENCES sink: asks the far side whether its epoch still stands, when etcd cannot
     * say. Without it, the engine reads a sector. */
    int (*confirm)(struct viola_node *node);

    /* Of a volume: a client or the config wants one that is unsized or refused. The layer answers,
     * now or later, with viola_settle_volume() or viola_refuse_volume(). It must not wait. */
    void (*wanted)(struct viola_node *volume);
    /* The layer uses viola_common_size() only in whole multiples of this many bytes, so a new
     * member may lack the rest. It is called once the store is open, also before `open`. May wait.
     */
    uint64_t (*member_unit)(struct viola_node *node);
    /* How the engine's verbs create, delete and resize the layer's volumes; see viola/catalog.h. */
    const struct viola_catalog *catalog;
};

#define VIOLA_LAYER(...)                                                                           \
    VIOLA_API const struct viola_layer *const viola_plugin = &(const struct viola_layer)           \
    {                                                                                              \
        .descriptor_size = sizeof(struct viola_layer), .abi_version = VIOLA_ABI_VERSION,           \
        .param_size = sizeof(struct viola_param), .verb_size = sizeof(struct viola_verb),          \
        __VA_ARGS__                                                                                \
    }

/* The node's state, with its keys filled in. */
VIOLA_API void *viola_state(struct viola_node *node);

/* Whether the config sets this key. */
VIOLA_API bool viola_given(const struct viola_node *node, const char *key);

/* Reads a size, number, duration or boolean, as in a config. Fails with a reason. */
VIOLA_API int viola_parse(struct viola_node *node, enum viola_param_type type, const char *text,
                          uint64_t *value);

/* Splits a line at blanks, except between quotes. `words` needs two bytes more than the line, and
 * gets each word with a NUL. Returns their length, or zero if there is none or a quote is open. */
VIOLA_API size_t viola_split_words(const char *line, char *words);

/* The section's name, or a volume's whole one; and whether the engine keeps writes from it. */
VIOLA_API const char *viola_name(const struct viola_node *node);
VIOLA_API bool viola_is_read_only(const struct viola_node *node);

/* The folder of the file that holds its section, where relative paths start. It lasts. */
VIOLA_API const char *viola_directory(const struct viola_node *node);

/* Of the children in `on`. */
VIOLA_API size_t viola_child_count(const struct viola_node *node);

/* Children are in the order of `on`. Those of VIOLA_NODES keys follow. An index past the last ends
 * the daemon. A size is in bytes, less what a store takes, and zero for a child that is not open.
 * It holds still while an `apply` works beneath. */
VIOLA_API struct viola_child *viola_child(struct viola_node *node, size_t index);
VIOLA_API const char *viola_child_name(const struct viola_child *child);
VIOLA_API uint64_t viola_size(const struct viola_child *child);
VIOLA_API uint32_t viola_sector_size(const struct viola_child *child);
VIOLA_API bool viola_is_rotational(const struct viola_child *child);

/* For a layer without a store: as viola_submit(), but after `timeout`, unless that is zero, it
 * gives up with -ETIMEDOUT. The child is then hung, and the request can still land, until that has
 * ended. */
VIOLA_API int viola_submit_within(struct viola_child *child, const struct viola_request *request,
                                  uint64_t timeout);
VIOLA_API bool viola_is_hung(const struct viola_child *child);

/* Whether a flush has failed beneath it, so that writes since the last good one may read as older
 * bytes. */
VIOLA_API bool viola_has_lost_writes(const struct viola_child *child);

/* Writes that are aligned to this cost the child least, or zero. It need not be a power of two. */
VIOLA_API uint64_t viola_stripe_size(const struct viola_child *child);

/* A hash of what the child is made of: the UUIDs, WWNs or inodes beneath it, and their order. */
VIOLA_API uint64_t viola_child_identity(const struct viola_child *child);

/* For `open` and `update`. The default is the size of the first child. An open node cannot shrink.
 */
VIOLA_API void viola_set_size(struct viola_node *node, uint64_t size);

/* For `open`: what the handlers can take. The engine aligns offsets, lengths and, up to 4096,
 * memory to `alignment`, a power of two up to 64 KiB; only the node's own end may be uneven. It
 * splits reads and writes at `max_transfer`, a multiple of that. The defaults are 1, and 0 for no
 * limit. */
VIOLA_API void viola_set_limits(struct viola_node *node, uint32_t alignment, uint32_t max_transfer);

/* For `open`: what clients are told. The defaults come from the children. */
VIOLA_API void viola_set_medium(struct viola_node *node, uint32_t sector_size, bool is_rotational);

/* For `open`. The default is the first child's under a transparent layer, and otherwise zero. */
VIOLA_API void viola_set_stripe_size(struct viola_node *node, uint64_t size);

/* For `check`: with these keys the layer is VIOLA_TRANSPARENT. */
VIOLA_API void viola_set_transparent(struct viola_node *node);

/* For `check` of a transparent layer: with these keys, the child that has its store holds the only
 * copy of some data. The engine then wants that child as redundant as the first. */
VIOLA_API void viola_set_write_back(struct viola_node *node);

/* For `open`: a number that names the node's data wherever it lies, such as a UUID's hash. Nodes
 * that share one count as the same disk. It may be stored on the disks. */
VIOLA_API void viola_set_identity(struct viola_node *node, uint64_t identity);

/* The same for a number that only differs when the node shows other data on the same config and
 * children, such as a key's hash. */
VIOLA_API void viola_set_variant(struct viola_node *node, uint64_t variant);

/* The node serves, but something is wrong that the operator should hear of; or no longer. */
VIOLA_API void viola_set_degraded(struct viola_node *node, const char *format, ...) VIOLA_PRINTF(2);
VIOLA_API void viola_set_healthy(struct viola_node *node);

/* What `status` adds while the node is degraded or a volume of it is refused: what is at risk, and
 * the command that fixes it. Both are copied, and stand until the next call or `open`. */
VIOLA_API void viola_set_advice(struct viola_node *node, const char *risk, const char *format, ...)
    VIOLA_PRINTF(3);

/* For a layer that can run out of space. From 80% on the operator is warned. It is cheap. */
VIOLA_API void viola_set_fullness(struct viola_node *node, uint64_t used, uint64_t capacity);

/* For a verb: closes and opens the node, and what lies on it, before the verb is answered. Clients
 * stay if they see the same data afterwards. */
VIOLA_API void viola_reopen(struct viola_node *node);

/* From `open`: only a person can decide, through `violactl accept`. That tries `open` once more,
 * and this is true meanwhile. */
#define VIOLA_UNDECIDED (-EUSERS)
VIOLA_API bool viola_is_accepted(const struct viola_node *node);

/* Whether this `open` or `update` is part of `violactl init`, which may create what is absent. */
VIOLA_API bool viola_is_initializing(const struct viola_node *node);

/* The next three are for an `init` that writes a format of its own. This one fails, and names what
 * it finds, unless the child is blank or forced. Where the layer's own format `has_begun`, only
 * another program's signature counts. May wait. */
#define VIOLA_BLANK (-ENOMEDIUM) /* from `open`: the node waits for `violactl init` */
VIOLA_API int viola_check_blank(struct viola_node *node, struct viola_child *child, bool has_begun);
VIOLA_API bool viola_is_forced(struct viola_node *node, struct viola_child *child);

/* The node has just been formatted, so whatever it shows counts as blank during this `init`. */
VIOLA_API void viola_set_fresh(struct viola_node *node);

/* The JSON that `violactl scan` needs, for a header on `holder`. The caller frees it. */
VIOLA_API char *viola_describe_graph(struct viola_node *node, struct viola_child *holder);

/* The path of a file that is installed beside the bundled layers' folder. It lasts. */
VIOLA_API const char *viola_resource(const char *name);

/* For VIOLA_SHARES_CHILD: names the range of the child in use, in `check` if the keys tell, and in
 * `open` and `update`. A length of UINT64_MAX runs to the end. Fails, with a reason, if another
 * writer has claimed part of it. */
VIOLA_API int viola_claim(struct viola_node *node, uint64_t offset, uint64_t length);

/* For VIOLA_PATHS, which relies on no child until it says so. The engine may close and open one
 * that it does not rely on at any time, and forgives its failed flushes. */
VIOLA_API void viola_rely_on(struct viola_node *node, struct viola_child *child, bool relies);

/* A handler that flushes all children at once. May wait. */
VIOLA_API int viola_flush_children(struct viola_node *node, const struct viola_request *request);

/* Records why a callback fails, for the operator, and returns the negative of `error`. From `open`,
 * ENOENT and ENODEV make the node `missing`, and any other `failed`. */
VIOLA_API int viola_fail(struct viola_node *node, int error, const char *format, ...)
    VIOLA_PRINTF(3);

/* What was last recorded so. */
VIOLA_API const char *viola_reason(const struct viola_node *node);

/* Logs one line under the node's name. During `violactl init` or `apply`, the caller sees it too.
 * Otherwise an open node gets a burst of ten, and then one a second. */
VIOLA_API void viola_log(struct viola_node *node, const char *format, ...) VIOLA_PRINTF(2);

#endif
