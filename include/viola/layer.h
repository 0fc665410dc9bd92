/*
 * viola/layer.h: how a plugin describes its layer, and what it may ask of its node.
 *
 * A plugin includes this header, defines its callbacks, and ends with one VIOLA_LAYER().
 *
 * In all of these headers, unless a comment says otherwise:
 *  - A function is for the layer's callbacks, and not for other threads. It does not wait.
 *  - A function borrows its arguments only until it returns. A pointer that it returns belongs to
 *    the engine, and is valid while the node is open.
 *  - An int result is zero or a negative errno. A function that does I/O can return any error of a
 *    child. "With a reason" means that the function has called viola_fail() on the node.
 */
#ifndef VIOLA_LAYER_H
#define VIOLA_LAYER_H

#include <viola/allocator.h>
#include <viola/catalog.h>
#include <viola/defragment.h>
#include <viola/file.h>
#include <viola/job.h>
#include <viola/lien.h>
#include <viola/loan.h>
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
#include <viola/space.h>
#include <viola/store.h>
#include <viola/sweep.h>
#include <viola/volume.h>

#define VIOLA_ABI_VERSION 1

/* The largest `children.maximum`, for a layer that takes any number of children. */
#define VIOLA_MANY 256

enum viola_layer_flag {
    /* The node shows the bytes of its first child unchanged, so it can be added or removed while
     * clients are connected. A node with a store is transparent only while the store is on another
     * node. See also viola_set_transparent(). */
    VIOLA_TRANSPARENT = 1 << 0,
    /* Honours VIOLA_FUA. Without this, the engine clears the flag and flushes the node after. */
    VIOLA_HANDLES_FUA = 1 << 1,
    /* Uses only the range of its child that it names with viola_claim(). */
    VIOLA_SHARES_CHILD = 1 << 2,
    /* Lays its children end to end: more can be appended, and only the last may grow. */
    VIOLA_END_TO_END = 1 << 3,
    /* The layer detects corrupt data in its children, so `viola-sim` corrupts some. */
    VIOLA_VERIFIES = 1 << 4,
    /* The children see no plaintext, so a node above should not write plaintext elsewhere. */
    VIOLA_ENCRYPTS = 1 << 5,
    /* The node opens even if its second child does not. That child then has a size of zero and
     * returns VIOLA_GONE, and the children stop being twins (see viola_set_twins()). The node is
     * opened again when the child returns. */
    VIOLA_MAY_LACK_SECOND = 1 << 6,
    /* A sink across a network; see viola/remote.h. The daemon serves its local hierarchies before
     * it opens this. A flush that gives VIOLA_GONE has lost nothing yet, and may succeed later. */
    VIOLA_REMOTE = 1 << 7,
    /* A sink that can fence a former owner in a cluster; see viola_tenure(). */
    VIOLA_FENCES = 1 << 8,
    /* The children are paths to the same disk. The node opens if any child does, and a child that
     * is not open has a size of zero. Flushing one child covers all. See viola_rely_on(). */
    VIOLA_PATHS = 1 << 9,
    /* A crash leaves all or none of a write of up to 64 KiB that is aligned to 4 KiB, and
     * `viola-sim` checks that. */
    VIOLA_ATOMIC_WRITES = 1 << 10,
    /* Its nodes share variables, so their callbacks must never run at the same time, even in graphs
     * that are not connected. */
    VIOLA_SHARES_STATE = 1 << 11,
    /* The layer would return wrong data if anything beneath it were written, so `allow-stale` is
     * ignored on its node and on the nodes beneath. */
    VIOLA_REFUSES_STALE = 1 << 12,
    /* If a write, zero or trim has finished before another begins, a power cut never leaves the
     * second without the first. A store on the node then needs no flush to order its writes. */
    VIOLA_ORDERS_WRITES = 1 << 13,
    /* A write, zero or trim finishes only after the first child has finished it, and no data is
     * kept elsewhere. So the node has the child's order of writes, and the child's thin space. */
    VIOLA_WRITES_THROUGH = 1 << 14,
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

    /* Validates the keys when the config is read. There are no children yet. Must not wait. */
    int (*check)(struct viola_node *node);
    /* Creates what is absent, for `violactl init`. Must be safe to repeat. */
    int (*init)(struct viola_node *node);
    /* Gives the layer a store; see viola/store.h. Only the keys are known at this point. */
    void (*schema)(struct viola_node *node, struct viola_schema *schema);
    /* Fills a new store, as part of the one step in which `violactl init` creates it. */
    int (*format)(struct viola_node *node);
    /* Called once the children are open. If `open` fails, `close` is not called, and the engine
     * tries `open` again later with fresh state. */
    int (*open)(struct viola_node *node);
    /* Called by every `violactl apply`, children first, while requests run. A live key may have
     * changed, or a child or file may have grown. Without this callback, a node that never set its
     * size follows its child, and any other node keeps its size. */
    int (*update)(struct viola_node *node);
    /* Called when the graph may have changed shape; see viola_describe_graph(). Must not wait. */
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

    /* Returns whether the data is complete when only the roles in the mask `whole` have a member
     * that is in sync; see viola/member.h. Use only the keys. Must not wait. */
    bool (*suffices)(struct viola_node *node, uint64_t roles, uint64_t whole);
    /* Called when a member has dropped out, come in, got in sync or left. Must not wait. */
    void (*members_changed)(struct viola_node *node);

    /* Called when `violactl apply` is about to remove the node: once while requests still run, and
     * again once they are held. A failure refuses the change. If the node stays after all, `update`
     * is called. */
    int (*leave)(struct viola_node *node);

    /* The descriptor of the nodes that this layer publishes; see viola/volume.h. A layer that
     * publishes needs no handlers of its own. */
    const struct viola_layer *volume;

    /* Returns the name of a mark, or NULL past the last. A mark is a moment since which the layer
     * tracks changes. NBD clients see it as `qemu:dirty-bitmap:NAME`. Must not wait. */
    const char *(*mark)(struct viola_node *node, size_t index);
    /* Describes what has changed since a mark, as `extents` does but with VIOLA_EXTENT_CHANGED. The
     * range need not be aligned. Returns -ENOENT if the mark is gone. */
    int (*changes)(struct viola_node *node, const struct viola_request *request, const char *mark);

    /* For a VIOLA_FENCES sink: asks the server whether the sink's epoch is still current, when etcd
     * cannot be reached. Without this callback, the engine reads a sector. */
    int (*confirm)(struct viola_node *node);

    /* Called on a volume that is unsized or refused, when a client or the config wants it. The
     * layer answers, now or later, with viola_settle_volume() or viola_refuse_volume(). Must not
     * wait. */
    void (*wanted)(struct viola_node *volume);
    /* Returns the unit in which the layer uses viola_common_size(), so that a new member may lack
     * the remainder. Called once the store is open, which may be before `open`. May wait. */
    uint64_t (*member_unit)(struct viola_node *node);
    /* How the engine's verbs create, delete and resize the layer's volumes; see viola/catalog.h. */
    const struct viola_catalog *catalog;
    /* For a thin node: fills in the zeroed `space`, and returns true; see viola/space.h. It is
     * called for every allocation above, and must not wait. */
    bool (*space)(struct viola_node *node, struct viola_space *space);
    /* For a thin node that shares its room: keeps this much of it for the layer above, or as much
     * as it can, until the next call. Must not wait. */
    void (*reserve)(struct viola_node *node, uint64_t bytes);
    /* Updates the status fields that follow a child's space. Called before they are shown, and when
     * the fullness of any node changes. Must not wait. */
    void (*refresh)(struct viola_node *node);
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
 * receives each word followed by a NUL. Returns the bytes stored, or zero if there is no word or a
 * quote is not closed. */
VIOLA_API size_t viola_split_words(const char *line, char *words);

/* The name of the node's section, or a volume's full name, such as "tank/db". */
VIOLA_API const char *viola_name(const struct viola_node *node);

/* Whether the engine refuses writes to the node. */
VIOLA_API bool viola_is_read_only(const struct viola_node *node);

/* The folder of the config file with the node's section. Relative paths start there. The string is
 * never freed. */
VIOLA_API const char *viola_directory(const struct viola_node *node);

/* The number of children in `on`. */
VIOLA_API size_t viola_child_count(const struct viola_node *node);

/* Returns a child. The children in `on` come first, in that order, and those of VIOLA_NODES keys
 * follow. An index past the last aborts the daemon. */
VIOLA_API struct viola_child *viola_child(struct viola_node *node, size_t index);
VIOLA_API const char *viola_child_name(const struct viola_child *child);

/* The child's size in bytes, less what a store takes, or zero if the child is not open. The size
 * does not change while an `apply` works beneath. */
VIOLA_API uint64_t viola_size(const struct viola_child *child);
VIOLA_API uint32_t viola_sector_size(const struct viola_child *child);
VIOLA_API bool viola_is_rotational(const struct viola_child *child);

/* Like viola_submit(), for a layer without a store, but gives up with -ETIMEDOUT after `timeout`.
 * Zero means no timeout. A request that has timed out can still reach the disk. */
VIOLA_API int viola_submit_within(struct viola_child *child, const struct viola_request *request,
                                  uint64_t timeout);

/* Whether a request that has timed out is still running on the child. */
VIOLA_API bool viola_is_hung(const struct viola_child *child);

/* Whether a flush has failed beneath the child. Writes since the last good flush may then read as
 * older bytes. */
VIOLA_API bool viola_has_lost_writes(const struct viola_child *child);

/* The alignment at which writes cost the child least, or zero. It need not be a power of two. */
VIOLA_API uint64_t viola_stripe_size(const struct viola_child *child);

/* A hash of what the child is made of: the UUIDs, WWNs or inodes beneath it, and their order. */
VIOLA_API uint64_t viola_child_identity(const struct viola_child *child);

/* For `open` and `update`. The default is the size of the first child. An open node cannot
 * shrink. */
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

/* For `check`: declares that the node is VIOLA_TRANSPARENT with its present keys. */
VIOLA_API void viola_set_transparent(struct viola_node *node);

/* For `check` of a transparent layer: declares that, with these keys, the child with the store
 * holds the only copy of some data. The engine then requires that child to be as redundant as the
 * first. */
VIOLA_API void viola_set_write_back(struct viola_node *node);

/* For `open`: sets a number that identifies the node's data wherever it lies, such as a UUID's
 * hash. Nodes with the same identity count as the same disk. The engine may store it on disks. */
VIOLA_API void viola_set_identity(struct viola_node *node, uint64_t identity);

/* For `open`: sets a number that differs when the same config and children would show other data,
 * such as a key's hash. */
VIOLA_API void viola_set_variant(struct viola_node *node, uint64_t variant);

/* Tells the operator that the node still serves, but has a problem. */
VIOLA_API void viola_set_degraded(struct viola_node *node, const char *format, ...) VIOLA_PRINTF(2);

/* Undoes viola_set_degraded(). */
VIOLA_API void viola_set_healthy(struct viola_node *node);

/* Sets what `status` adds while the node is degraded or one of its volumes is refused: what is at
 * risk, and the command that fixes it. Both are copied, and kept until the next call or `open`. */
VIOLA_API void viola_set_advice(struct viola_node *node, const char *risk, const char *format, ...)
    VIOLA_PRINTF(3);

/* Reports how full the node is. The operator is warned from 80% on. This call is cheap. */
VIOLA_API void viola_set_fullness(struct viola_node *node, uint64_t used, uint64_t capacity);

/* For a verb: reopens the node and the nodes above it, before the verb is answered. Clients stay
 * connected if they see the same data afterwards. */
VIOLA_API void viola_reopen(struct viola_node *node);

/* `open` returns this when a person must decide. `violactl accept` then calls `open` once more, and
 * viola_is_accepted() is true during that call. */
#define VIOLA_UNDECIDED (-EUSERS)
VIOLA_API bool viola_is_accepted(const struct viola_node *node);

/* Whether this `open` or `update` is part of `violactl init`, which may create what is absent. */
VIOLA_API bool viola_is_initializing(const struct viola_node *node);

#define VIOLA_BLANK (-ENOMEDIUM) /* from `open`: the node waits for `violactl init` */

/* For an `init` that writes a format of its own: fails, and names what it finds, unless the child
 * is blank or forced. If the layer's own format `has_begun`, only another program's signature
 * counts. May wait. */
VIOLA_API int viola_check_blank(struct viola_node *node, struct viola_child *child, bool has_begun);

/* Whether `violactl init --force` allows the node to overwrite this child. */
VIOLA_API bool viola_is_forced(struct viola_node *node, struct viola_child *child);

/* For `init`: the node has just been formatted, so its contents count as blank during this run. */
VIOLA_API void viola_set_fresh(struct viola_node *node);

/* Returns the JSON from which `violactl scan` rebuilds a config, for the layer to store in a header
 * on `holder`. The caller frees it. */
VIOLA_API char *viola_describe_graph(struct viola_node *node, struct viola_child *holder);

/* The path of a file that is installed beside the bundled layers' folder. It is never freed. */
VIOLA_API const char *viola_resource(const char *name);

/* For VIOLA_SHARES_CHILD: names the range of the child in use, in `check` if the keys tell, and in
 * `open` and `update`. A length of UINT64_MAX runs to the end. Fails, with a reason, if another
 * writer has claimed part of it. */
VIOLA_API int viola_claim(struct viola_node *node, uint64_t offset, uint64_t length);

/* For VIOLA_PATHS: says whether the node relies on a child. At first it relies on none. The engine
 * may reopen any other child at any time, and ignores that child's failed flushes. */
VIOLA_API void viola_rely_on(struct viola_node *node, struct viola_child *child, bool relies);

/* A handler that flushes all children at once. May wait. */
VIOLA_API int viola_flush_children(struct viola_node *node, const struct viola_request *request);

/* Records why a callback fails, for the operator, and returns the negative of `error`. From `open`,
 * ENOENT and ENODEV make the node `missing`, and any other `failed`. */
VIOLA_API int viola_fail(struct viola_node *node, int error, const char *format, ...)
    VIOLA_PRINTF(3);

/* The text of the last viola_fail(). */
VIOLA_API const char *viola_reason(const struct viola_node *node);

/* Logs one line under the node's name. During `violactl init` or `apply`, the caller sees the line
 * too. At other times an open node may log a burst of ten lines, and then one a second. */
VIOLA_API void viola_log(struct viola_node *node, const char *format, ...) VIOLA_PRINTF(2);

#endif
