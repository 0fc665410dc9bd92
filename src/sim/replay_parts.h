/* replay_parts.h: what the files of the replay share. */
#pragma once

#include "graph/core/graph.h"
#include "runtime/host.h"
#include "sim/spindle.h"

#define LONGEST_TRANSFER (32 * MIB)
#define MOST_REQUESTS 50000000

struct traced {
    struct export *export;
    uint64_t offset, length;
    uint64_t due; /* nanoseconds from the start */
    uint64_t latency;
    enum viola_op op;
};

struct trace {
    struct traced *requests;
    size_t count;
};

/* replay_trace.c */

/* A file of the log goes to the export of its name, or else to `export`. */
int trace_read(struct trace *trace, const char *path, struct export *export,
               const struct graph *graph, struct error *error);
int trace_invent(struct trace *trace, const char *workload, struct export *export, uint64_t count,
                 uint64_t block, struct error *error);

/* replay_disk.c */
struct modelled_disk {
    struct viola_file file;
    const char *name, *backing;
    int fd;
    struct spindle spindle;
};

struct rack {
    struct modelled_disk *disks;
    size_t count;
    bool takes_time;
};

extern struct rack rack;

/* Gives each node without children a disk. */
int rack_create(const struct checked_config *checked, struct error *error);

/* From "[NODE=]MODEL". */
int rack_set_model(const char *text, struct error *error);
const struct host *rack_host(void);

/* replay_report.c */
void report_print(const struct trace *trace, uint64_t elapsed, bool is_json);
