/*
 * writer.h: which of the clients that `allow` lets write may write now.
 *
 * A front end keeps a `struct writer` for each connection. It calls writer_create(), then
 * writer_judge() and writer_arrive() when the client opens an export, writer_begin() before the
 * first write, and writer_leave() and writer_destroy() at the end. Nothing here runs for later
 * writes, which need only `is_read_only`.
 */
#pragma once

#include "export/hold.h"

/* One of a series, of which only the newest may write: a cluster's epoch, or a client's session. */
struct rank {
    uint64_t series, number;
};

/* What a client has said of itself, and for which export. */
struct claim {
    const char *export; /* interned */
    struct rank epoch, session;
    uint64_t token; /* it means to write, and its other connections have the same token */
    bool is_fenced;
};

struct writer;

struct writer_ops {
    bool (*is_connected)(const struct writer *writer);
    bool (*shut_out)(struct writer *writer); /* see writer_shut_out() */
};

struct writer {
    struct link link;
    const struct writer_ops *ops;
    struct claim claim;
    bool is_read_only;

    /* Set from its arrival. A client that may only read has no hold, and nor has a device. */
    const struct export *export;
    struct hold *hold;
    struct writer_host host;
    bool has_written;
    uint64_t change;  /* of the hold, which its first write waits for */
    bool is_released; /* by the operator */
};

/* Of all front ends, oldest first. */
extern struct list writers;

void writer_create(struct writer *writer, const struct writer_ops *ops);
void writer_destroy(struct writer *writer);

/* `identity` is by TLS, or empty. */
struct writer_host writer_host_of(const struct peer *peer, const char *identity);

/* False while the export's record is being read. Call holds_wait(), and ask again. */
bool writers_are_known(const struct export *export);

enum writer_verdict {
    WRITER_ADMITTED,
    WRITER_READ_ONLY,
    WRITER_REFUSED,
};

/* What a client with the right to write would get, and unless it is admitted, why. */
enum writer_verdict writer_judge(const struct writer *writer, struct writer_host from,
                                 const struct export *export, struct error *reason);

/* The client has opened the export. `from` is NULL for the export's own device. */
void writer_arrive(struct writer *writer, const struct writer_host *from,
                   const struct export *export, bool may_write);

/* Takes the hold, or makes the client read-only. */
void writer_begin(struct writer *writer);

/* False while the first write must wait for the record. Call holds_wait(), and ask again. */
bool writer_is_recorded(const struct writer *writer);

/* Unless the client leaves in good order, its host keeps the hold for HOLD_GRACE. */
void writer_leave(struct writer *writer, bool is_orderly);

/* Ends the connection. Tells whether requests of it are still in the graph. */
bool writer_shut_out(struct writer *writer);

/* Holds the connected writers to the config of now. */
void writers_review(struct graph *graph);

/* For the next process, and from the last. The second comes before writer_arrive(). */
void writer_save(const struct writer *writer, json_t *saved);
void writer_adopt(struct writer *writer, const json_t *saved);
