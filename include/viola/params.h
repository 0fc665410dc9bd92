/*
 * viola/params.h: tables that declare a layer's config keys and status fields.
 *
 * Each entry names a member of the layer's state. The engine parses a key into it before any
 * callback runs, and reads a status field from it. Parsing, errors, help and JSON all follow from
 * the table. The key is the member's name with dashes for underscores.
 *
 *     VIOLA_PARAMS(VIOLA_SIZE(struct stripe, chunk, "bytes per child", .fallback = "64K"),
 *                  VIOLA_PATH(struct stripe, key_file, "the key", .flags = VIOLA_REQUIRED))
 */
#ifndef VIOLA_PARAMS_H
#define VIOLA_PARAMS_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum viola_param_type {
    VIOLA_TYPE_SIZE = 1,
    VIOLA_TYPE_NUMBER,
    VIOLA_TYPE_DURATION,
    VIOLA_TYPE_BOOL,
    VIOLA_TYPE_CHOICE,
    VIOLA_TYPE_TEXT,
    VIOLA_TYPE_PATH,
    VIOLA_TYPE_NODES,
    VIOLA_TYPE_LIST,
    VIOLA_TYPE_RATIO,
};

/* The nodes that a key names, as indexes for viola_child(). */
struct viola_nodes {
    uint32_t first, count;
};

/* One item for each line of a key that repeats. For a verb, the remaining arguments. */
struct viola_list {
    const char *const *items;
    size_t count;
};

/* Unless a flag says otherwise, a change of a key is taken to change the data that the node
 * shows. */
enum viola_param_flag {
    VIOLA_REQUIRED = 1 << 0,
    /* A change reopens the node, which then shows the same data. */
    VIOLA_KEEPS_DATA = 1 << 1,
    /* A change is stored into the open node's state, and `update` is called. */
    VIOLA_LIVE = 1 << 2,
    /* The node's size: live when raised, a change of data when lowered. */
    VIOLA_GROWS = 1 << 3,
    /* The path of the file or device that holds the node's data. No two nodes may share one. */
    VIOLA_BACKING = 1 << 4,
    /* Left out of labels and of what `check` and `apply` print, and implies VIOLA_KEEPS_DATA. A
     * cluster takes it only with `allow-weaker`, since etcd stores the config. */
    VIOLA_SECRET = 1 << 5,
    /* These nodes are the store's spare members. */
    VIOLA_SPARES = 1 << 6,
    /* These nodes are the store's members. The children in `on` are then the layer's alone: the
     * store neither labels, checks nor flushes them, and the layer's `flush` calls viola_sync() if
     * it needs that. There is no key `metadata`. */
    VIOLA_MEMBERS = 1 << 7,
    /* An earlier release of the plugin lacked this key, and behaved as the key's `fallback` says.
     * Without this flag, the labels that the earlier release wrote would not match. */
    VIOLA_ADDED_LATER = 1 << 8,
    /* This path in a config names a key file, so a pipe or /dev/stdin is a mistake. A process that
     * has read such a config dumps no core. */
    VIOLA_KEY_FILE = 1 << 9,
    /* The size of the RAM that holds a sink's data. No disk gets that data, so it may be plain text
     * from above a cipher. */
    VIOLA_IN_RAM = 1 << 10,
    /* For a verb's text argument: the string is valid only until the verb returns. Without this
     * flag, the daemon keeps each distinct value in memory until it exits. */
    VIOLA_BORROWED = 1 << 11,
    /* With VIOLA_LIVE, for a number up to `maximum`: how many members the layer should be able to
     * lose. The data gets there only gradually; see viola_redundancy(). */
    VIOLA_REDUNDANCY = 1 << 12,
};

struct viola_param {
    const char *member;
    const char *help;
    uint32_t type; /* enum viola_param_type */
    uint32_t offset;
    /* The rest is optional. */
    const char *key;      /* the name, if not the member's */
    const char *fallback; /* the default, as it would be written in a config */
    const char *choices;  /* the keywords of a choice, separated by '|' */
    uint64_t minimum;
    uint64_t maximum; /* zero for none */
    uint32_t flags;   /* enum viola_param_flag */
    uint32_t reserved;
};

/* A member of the wrong C type fails to compile. */
/* NOLINTBEGIN(bugprone-macro-parentheses) */
#define VIOLA_PARAM_(kind, c_type, state, name, ...)                                               \
    {                                                                                              \
        .member = #name, .type = (kind),                                                           \
        .offset = _Generic(((state *)0)->name, c_type                                              \
                           : offsetof(state, name)),                                               \
        .help = __VA_ARGS__                                                                        \
    }
/* NOLINTEND(bugprone-macro-parentheses) */

/* Each takes the state's type, the member, a line of help, and optional fields by name. */
#define VIOLA_SIZE(...) VIOLA_PARAM_(VIOLA_TYPE_SIZE, uint64_t, __VA_ARGS__) /* bytes */
#define VIOLA_NUMBER(...) VIOLA_PARAM_(VIOLA_TYPE_NUMBER, uint64_t, __VA_ARGS__)
#define VIOLA_DURATION(...) VIOLA_PARAM_(VIOLA_TYPE_DURATION, uint64_t, __VA_ARGS__) /* ns */
#define VIOLA_BOOL(...) VIOLA_PARAM_(VIOLA_TYPE_BOOL, bool, __VA_ARGS__)
#define VIOLA_CHOICE(...) VIOLA_PARAM_(VIOLA_TYPE_CHOICE, unsigned, __VA_ARGS__) /* its index */
/* The engine owns these strings, which outlive the node. Paths arrive absolute. */
#define VIOLA_TEXT(...) VIOLA_PARAM_(VIOLA_TYPE_TEXT, const char *, __VA_ARGS__)
#define VIOLA_PATH(...) VIOLA_PARAM_(VIOLA_TYPE_PATH, const char *, __VA_ARGS__)
#define VIOLA_LIST(...) VIOLA_PARAM_(VIOLA_TYPE_LIST, struct viola_list, __VA_ARGS__)
/* Only as a status field. */
#define VIOLA_RATIO(...) VIOLA_PARAM_(VIOLA_TYPE_RATIO, double, __VA_ARGS__)
/* Further children. `maximum` limits their number. */
#define VIOLA_NODES(...) VIOLA_PARAM_(VIOLA_TYPE_NODES, struct viola_nodes, __VA_ARGS__)

#define VIOLA_PARAMS(...) ((const struct viola_param[]){__VA_ARGS__, {0}})

#endif
