/* fence.h: epochs and sessions, by which a client shuts out those that it succeeds. */
#pragma once

#include "export/writer.h"

/* These three may wait. The first gives the newest epoch, which is durable by then. */
int fence_claim_epoch(struct writer *writer, const char *export, struct rank *epoch,
                      struct error *error);
void fence_claim_session(struct writer *writer, const char *export, struct rank session);
int fence_forget_epoch(const char *export, struct error *error);

/* The client says that it means to write. It then takes the hold as it opens the export. */
void fence_claim_token(struct writer *writer, const char *export, uint64_t token);

/* Fails if the client has claimed an epoch that is not the export's newest. */
int fence_check(const struct writer *writer, const struct export *export, struct error *error);

/* Whether the client has claimed the newest epoch. */
bool fence_is_owner(const struct writer *writer, const struct export *export);

/* Whether a cluster's owner has the export open, and this client is not that owner. */
bool fence_has_other_owner(const struct writer *writer, const struct export *export);
