/* label.h: which store a child belongs to, and where the store's structures lie on it. */
#pragma once

#include "base/json.h"
#include "store/format.h"

struct store;

/* label.c. Those that fail leave a reason in the node. */
bool label_is_valid(const struct label *label);

/* Reads the label from either area. Returns VIOLA_BLANK, without a reason, if there is none. With
 * LABEL_WIPED or LABEL_REUSED, `label` is what is left of a former member. */
#define LABEL_WIPED (-EOWNERDEAD) /* the signature has been erased */
#define LABEL_REUSED (-EEXIST)    /* another program has put its own signature there */
int label_read(struct store *store, struct viola_child *edge, struct label *label);

/* Updates the first `area_count` labels of each holder that is in, with a flush after each area. */
int labels_write(struct store *store, unsigned area_count);
void labels_refresh_spares(struct store *store);

/* Writes both labels of a child that is not in yet. */
int label_install(struct store *store, struct viola_child *edge, size_t slot, uint64_t id);

/* owner.c: fails unless `store->label`, which was read from this child, is the node's. */
int label_check_owner(struct store *store, struct viola_child *edge);

/* Fails with a reason, and the advice to put the config back. Does not wait. */
int store_refuse_edit(struct viola_node *node, const char *format, ...) PRINTF(2);

/* signature.c: makes the label double as a protective MBR. Seal the label afterwards. */
void signature_put(struct label *label);

/* For a first label that fails its checksum: true if a few bits have rotted, and false if a program
 * has wiped or replaced the sector. */
bool signature_is_intact(const struct label *first, const struct label *second);

/* Erases Viola's signature from a copy of the first sector, so that libblkid looks past it. */
void signature_hide(struct label *first);

/* Whether another program has left its signature in the holder's first MiB. May wait. */
bool signature_find_foreign(struct store *store, struct viola_child *edge, struct uuid owner,
                            bool is_first_sector_ours, struct error *found);

/* blank.c: a page-aligned buffer from the heap. The caller frees it. */
void *probe_buffer(size_t length);

/* layout.c: chooses the geometry of a new store, for the root's tables and members. */
void layout_choose(struct store *store);

/* Fails, with a reason, if a holder is too small. Does not wait. */
int layout_check(struct store *store);

/* The bytes that a member of this size leaves to the layer. */
uint64_t layout_usable(const struct store *store, uint64_t size);

/* The size below which no child can become a member. */
uint64_t layout_least_member(const struct store *store);

/* The size below which no child can have this role, which need not exist. */
uint64_t layout_least_for_role(const struct store *store, unsigned role);

/* The end of the member offsets that the layer may use, on any member. */
uint64_t layout_extent(const struct store *store);

/* How much of the slot's child to use. A redundant store leaves slack at the end. */
uint64_t layout_member_size(const struct store *store, size_t slot);

/* Sets the window of each holder's edge, which hides the store's own areas from the layer. */
void layout_set_windows(struct store *store);

/* How many fixed pages the store may use, and how many fit on a holder of this size. */
uint64_t layout_page_capacity(const struct store *store);
uint64_t layout_pages_within(const struct store *store, uint64_t size);

/* Whether the slot's member is large enough for the fixed page or other block at this offset. */
bool layout_has_block(const struct store *store, size_t slot, uint64_t offset);

/* Converts an offset in the layer's data to one on the member. */
uint64_t layout_member_offset(const struct store *store, uint64_t offset);

/* The pages that it takes to mark every member as stale. */
uint64_t layout_stale_pages(const struct store *store);

/* `run` gets the number of pages that lie end to end from this one. */
struct place layout_page_place(const struct store *store, uint64_t index, uint64_t *run);
struct place layout_journal_place(const struct store *store, uint64_t index);
uint64_t layout_payload_offset(const struct store *store);

/* Zeroes the label areas except for the first label, the journal and the payload ring. */
int holder_clear(struct store *store, struct viola_child *edge);

/* config_copy.c */
struct config_copy {
    json_t *unsaved;     /* sections that the background fiber is to save, or NULL */
    uint64_t saved_hash; /* of the sections that every holder has, or zero */
};

/* The sections of all nodes and exports that are connected to the node. */
json_t *config_copy_sections(const struct viola_node *node);
int config_copy_save(struct store *store, json_t *sections);
void config_copy_save_soon(struct viola_node *node);

/* The keys that a holder was formatted with, as in "level = 5, chunk = 64K". May wait. */
struct error config_copy_layout_keys(struct store *store, struct viola_child *edge);

/* Parses the CONFIG_BYTES of a label area. NULL if they are damaged. */
json_t *config_copy_parse(const void *block, struct uuid owner);

/* The section of a node, or NULL. */
const json_t *config_copy_find(const json_t *config, const char *name);

/* The value of a section's key, interned; or NULL. */
const char *config_copy_value(const json_t *section, const char *key);

/* A pair's key (index 0) or value (index 1), interned. */
const char *config_copy_word(const json_t *pair, size_t index);

/* When the copy last changed, by the wall clock; or zero. */
static inline uint64_t config_copy_written(const json_t *config)
{
    return json_member_bits(config, "written");
}
