/* label.h: whose a child is. All of these may wait, and leave a reason in the node if they fail. */
#pragma once

#include "store/store.h"

bool label_is_valid(const struct label *label);

/* From either front. VIOLA_BLANK, without a reason, if there is none. With one of the next two the
 * label is only what is left of a former member. */
#define LABEL_WIPED (-EOWNERDEAD) /* its signature has been erased */
#define LABEL_REUSED (-EEXIST)    /* another program has put its own there */
int label_read(struct store *store, struct viola_child *edge, struct label *label);

/* Writes the store's label to each holder whose front has another, and flushes. */
int labels_write(struct store *store, unsigned front);

/* Writes both fronts of a child that is not in yet. */
int label_install(struct store *store, struct viola_child *edge, size_t slot, uint64_t id);

/* Spares are not in, so labels_write() leaves them out. */
void labels_refresh_spares(struct store *store);

/* blank.c: a buffer for the bytes that libblkid is shown. The caller frees it. */
void *probe_buffer(size_t length);

/* owner.c: fails unless the store's label, which came from this child, is the node's. */
int label_check_owner(struct store *store, struct viola_child *edge);

/* Fails with a reason, and the advice to put the config back. It does not wait. */
int store_refuse_edit(struct viola_node *node, const char *format, ...) PRINTF(2);

/* membership.c */

/* Reads and checks the labels and roots, and puts each child in its slot. Writes nothing. Fails
 * with VIOLA_BLANK if there is no complete store on the children, and with -ESTALE or VIOLA_CORRUPT
 * if what is there is not for this node. */
int members_identify(struct store *store);

/* Puts into the root what the children are now: their sizes, and what they are made of. */
int members_describe(struct store *store);
int member_describe(struct store *store, size_t slot);

/* child identity.c: how a child without a label is known. */
void child_identity_of(const struct viola_node *child, struct member_root *member);
int child_identity_sample(struct store *store, size_t slot, uint64_t size, uint32_t *samples);
int child_identity_check(struct store *store, size_t slot);
uint64_t member_attachments(const struct store *store, size_t slot);

/* open.c */
int store_create(struct viola_node *node);
void store_destroy(struct store *store);

/* init.c: puts the schema's tables that the root lacks into it. */
void store_add_tables(struct store *store);

/* Zeroes the fronts but for the first label, the journal and the payload ring. */
int holder_clear(struct store *store, struct viola_child *edge);
