/* fence.h: the claims by which a client shuts out the sessions that it replaces. */
#pragma once

#include "export/session.h"

/* Claims a cluster's epoch for an export. Sets `epoch` to the newest one that the export has seen,
 * which is durable by then. A session that claims any other epoch is fenced. May wait. */
int fence_claim_epoch(struct session *session, const char *export, struct generation *epoch,
                      struct error *error);

/* Shuts out the same client's earlier connections. May wait. */
void fence_claim_connection(struct session *session, const char *export,
                            struct generation connection);

/* The client says that it means to write. It then takes the hold as soon as it opens the export. */
void fence_claim_token(struct session *session, const char *export, uint64_t token);

/* The verb `unfence`. May wait. */
int fence_forget_epoch(const char *export, struct error *error);

/* A random number that each `unfence` of the export replaces, or zero. May wait. */
uint64_t fence_unfence_token(const char *export);
