/* verbs.h: replication's entries in the pool's table of verbs. */
#pragma once

#include <viola/layer.h>

struct replica_arguments {
    const char *volume, *uri;
    uint64_t every, rate;
};

struct replica_row {
    const char *volume, *role, *uri, *snapshot, *trouble;
    uint64_t lag, every, rate, sent;
};

int run_replicate(struct viola_node *node, struct viola_job *job, const void *arguments);
int run_unreplicate(struct viola_node *node, struct viola_job *job, const void *arguments);
int run_receive(struct viola_node *node, struct viola_job *job, const void *arguments);
int run_promote(struct viola_node *node, struct viola_job *job, const void *arguments);
int run_replicas(struct viola_node *node, struct viola_job *job, const void *unused);

#define REPLICA_ARGUMENTS(...)                                                                     \
    VIOLA_PARAMS(                                                                                  \
        VIOLA_TEXT(struct replica_arguments, volume, "as in tank/db", .flags = VIOLA_REQUIRED),    \
        __VA_ARGS__),                                                                              \
        sizeof(struct replica_arguments)
#define REPLICA_COLUMN(kind, member, help) VIOLA_##kind(struct replica_row, member, help)

/* clang-format off */
#define REPLICA_VERBS                                                                              \
    {"replicate", "sends a volume's changes to a replica on another daemon", run_replicate,        \
     REPLICA_ARGUMENTS(                                                                            \
         VIOLA_TEXT(struct replica_arguments, uri, "the replica's", .flags = VIOLA_REQUIRED),      \
         VIOLA_DURATION(struct replica_arguments, every, "repeats it, from 1s up",                 \
                        .minimum = VIOLA_SECOND, .maximum = INT64_MAX),                            \
         VIOLA_SIZE(struct replica_arguments, rate, "bytes a second, from 16K up",                 \
                    .minimum = 16 * VIOLA_KIB)),                                                   \
     VIOLA_PARAMS(REPLICA_COLUMN(TEXT, snapshot, "that the replica has now"),                      \
                  REPLICA_COLUMN(SIZE, sent, "bytes")),                                            \
     VIOLA_WRITES | VIOLA_ON_VOLUME | VIOLA_TAKES_FORCE},                                          \
    {"unreplicate", "stops sending; --force also deletes the common snapshot", run_unreplicate,    \
     REPLICA_ARGUMENTS(VIOLA_TEXT(struct replica_arguments, uri, "by default all of them")),       \
     .flags = VIOLA_WRITES | VIOLA_ON_VOLUME | VIOLA_TAKES_FORCE},                                 \
    {"receive", "makes a volume a replica, and creates it if it is absent", run_receive,           \
     REPLICA_ARGUMENTS({0}), .flags = VIOLA_WRITES | VIOLA_ON_VOLUME},                             \
    {"promote", "makes a replica a volume that receives nothing", run_promote,                     \
     REPLICA_ARGUMENTS({0}), .flags = VIOLA_WRITES | VIOLA_ON_VOLUME},                             \
    {"replicas", "lists where volumes are sent, and which are replicas", run_replicas,             \
     .columns = VIOLA_PARAMS(REPLICA_COLUMN(TEXT, volume, "its name"),                             \
                             REPLICA_COLUMN(TEXT, role, "source, replica or promoted"),            \
                             REPLICA_COLUMN(TEXT, uri, "where it is sent"),                        \
                             REPLICA_COLUMN(TEXT, snapshot, "the last common one"),                \
                             REPLICA_COLUMN(NUMBER, lag, "seconds"),                               \
                             REPLICA_COLUMN(NUMBER, every, "seconds, or zero"),                    \
                             REPLICA_COLUMN(SIZE, rate, "bytes a second, or zero"),                \
                             REPLICA_COLUMN(TEXT, trouble, "why the last transfer failed"))}
/* clang-format on */
