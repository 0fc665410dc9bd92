/*
 * sink.h: an image of a Ceph cluster.
 *
 * Invariants:
 *  - A write is durable when it is acknowledged.
 *  - A write that has timed out can still land. So no request starts until it has ended, or until
 *    its client has been blocklisted.
 *  - Once another client may have written, or the image has shrunk, no request starts again.
 */
#pragma once

#include "session.h"

struct sink {
    const char *image, *config, *user, *keyring;
    uint64_t timeout;

    bool is_up;
    const char *client;
    uint64_t stalls;

    struct viola_node *node;
    struct session *session;
    struct address address;
    struct address *last_writer; /* outlives the daemon; empty after a clean close */
    uint64_t size;               /* the largest that the image has had */

    uint64_t bytes_in_flight;
    size_t overdue_calls;
    struct viola_group collecting, watching;
    bool is_open, is_lost, is_fenced, has_update, stops_watching, stops_collecting;
    struct viola_event changed, has_room, collector;
};

/* contact.c. All functions may wait. contact_open() fails with a reason. */
int contact_open(struct sink *sink, const struct options *options);
void contact_close(struct sink *sink);

/* Asks Ceph whether the image is still this node's, and how large it is. */
int contact_verify(struct sink *sink);
int contact_request(struct sink *sink, const struct viola_request *request);
