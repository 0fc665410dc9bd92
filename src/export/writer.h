/*
 * writer.h: the single-writer rule. Of the clients that `allow` lets write, which may write now?
 *
 * Nothing here runs after a session's first write. Later writes test only `is_read_only`.
 */
#pragma once

#include "export/session.h"

enum writer_verdict {
    WRITER_ADMITTED,
    WRITER_READ_ONLY,
    WRITER_REFUSED,
};

/* What a client with the right to write would get. Sets `reason` unless the client is admitted. */
enum writer_verdict writer_judge(const struct session *session, const struct export *export,
                                 struct error *reason);

/* The client has opened its export. Sets `is_read_only`. */
void writer_arrive(struct session *session, bool may_write);

/* Takes the hold for a first write, or makes the session read-only. Returns the change to the hold
 * that must be saved before the write starts. */
uint64_t writer_begin(struct session *session);

/* Unless the client leaves in an orderly way, its host keeps the hold for HOLD_GRACE. */
void writer_leave(struct session *session, bool is_orderly);

/* Closes the session, and fails its queued writes. Tells whether it still has requests in the
 * graph. If so, wait on the server's `progress`, and call again. */
bool writer_shut_out(struct session *session);

/* Applies the current config to the writers that are connected. */
void writers_review(struct server *server);
